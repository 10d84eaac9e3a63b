import logging

from anchorslam import ProgressUpdate
from anchorslam.api.progress import reporter


def test_a_callback_gets_each_step_once_it_is_done_and_each_note(caplog):
    updates = []
    progress = reporter(updates.append)
    assert [len(updates) for _ in progress.over("ab", "Matching")] == [1, 2]
    with caplog.at_level(logging.INFO, "anchorslam"):
        progress.note("100% guessed")
    steps = [ProgressUpdate("Matching", done, 2) for done in range(3)]
    assert updates == [*steps, ProgressUpdate(note="100% guessed")]
    assert [str(update) for update in updates[-2:]] == ["Matching: 2 of 2", *caplog.messages]
