from loc_server.search.extraction import LEARNED_USUAL, SIFT_USUAL, StrategyMemory, keyframe_escalation


def test_a_session_tries_first_what_worked_and_searches_harder_only_with_a_core_to_spare():
    memory = StrategyMemory()
    memory.record(True, LEARNED_USUAL)
    assert keyframe_escalation(memory.first, None, True) == [LEARNED_USUAL, SIFT_USUAL]
    turns = []
    for _ in range(16):
        turns.append((memory.fallback_index(crowded=False), memory.fallback_index(crowded=True)))
        memory.record(False, None)
    spare, crowded = zip(*turns, strict=True)
    assert None not in spare and crowded.count(None) == 12
    assert len({keyframe_escalation(None, turn, False)[-1] for turn in spare}) == 5
