import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from slam_client.content.editor import ContentEditor
from slam_client.content.edits import Edit
from slam_client.engines.interface import Attachment
from slam_client.link.updates import Described
from slam_core.errors import InputError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotations import Annotation


class World:
    """Both the engine and the destination of an editor."""

    def __init__(self):
        self.world_from_local = None
        self.refuses = False
        self.applied = []
        self.editor = ContentEditor(self, lambda old: replace(old, world_from_local=self.world_from_local))

    def apply(self, edit):
        if self.refuses:
            raise InputError("refused")
        self.applied.append((edit.action, edit.annotation and edit.annotation.text))

    def close(self):
        pass

    def settled(self):
        self.editor.follow_map()
        self.editor.flush(time.monotonic() + 60)
        self.editor.take_warnings()
        return [annotation.text for annotation in self.editor.in_world()]


@pytest.fixture
def world():
    made = World()
    yield made
    made.editor.close()


def edit(action, text):
    return Edit(action, "a", Annotation("label", [0, 0, 1], text, id="a"))


def test_an_update_before_the_fix_is_sent_as_one_addition(world):
    world.editor.edit(edit("add", "first"), Attachment())
    world.editor.edit(edit("update", "second"), Attachment())
    assert world.settled() == [] and world.editor.awaits_fix
    world.world_from_local = Similarity(2.0)
    assert world.settled() == ["second"] and world.applied == [("add", "second")]
    assert world.editor.in_world()[0].vertices.tolist() == [[0, 0, 2]]


def test_an_update_of_a_refused_addition_adds_it(world):
    world.refuses = True
    world.editor.edit(edit("add", "first"))
    assert world.settled() == ["first"] and len(world.editor.undelivered) == 1
    world.refuses = False
    world.editor.edit(edit("update", "second"))
    assert world.settled() == ["second"] and world.applied == [("add", "second")]
    assert not world.editor.undelivered


def test_a_description_from_before_an_edit_does_not_undo_it(world):
    old = SimpleNamespace(annotations=[edit("add", "old").annotation])
    asked_at_s = time.monotonic()
    world.editor.edit(Edit("remove", "a"))
    world.settled()
    world.editor.set_map_content(Described(old, asked_at_s))
    assert world.settled() == []
    world.editor.set_map_content(Described(old, time.monotonic()))
    assert world.settled() == ["old"]
