from map_builder.checking.omissions import NO_OVERLAP, UNPLACED, Omission, describe_omissions
from map_builder.checking.stretches import Timeline


def test_each_run_is_named_with_its_reason_and_the_nearest_place_to_film_from():
    timeline = Timeline("walk", list("abcdef"), [10.0, 11, 12, 13, 14, 15], start_s=10.0)
    first, second = describe_omissions([timeline], {"c", "d"}, dict.fromkeys("ef", Omission(NO_OVERLAP, 2)))
    assert (first.first, first.last, first.reason, first.part) == ("a", "b", UNPLACED, None)
    assert (second.seconds, second.reason, second.part) == ((4, 5), NO_OVERLAP, 2)
    assert (
        "at 2.0 s to the place at 1.0 s" in first.remedy and "at 3.0 s to the place at 4.0 s" in second.remedy
    )
