import heapq

import pytest

from loc_server.service.work.pacing import Timetable


def served_on_a_timetable(sessions, work_s, seconds=60.0):
    """Each request's wait for one of two cores, when all sessions start at once and then keep their slots."""
    timetable, cores, starts, waits = Timetable(workers=2), [0.0, 0.0], [], []
    events = [(0.0, session, "request") for session in range(sessions)]
    while events[0][0] < seconds:
        now, session, event = heapq.heappop(events)
        if event == "answer":
            timetable.note_work(work_s)
            slot = timetable.book(session, now, queued=sum(start > now for start in starts))
            heapq.heappush(events, (slot, session, "request"))
        else:
            starts.append(max(now, cores[0]))
            waits.append(starts[-1] - now)
            heapq.heapreplace(cores, starts[-1] + work_s)
            heapq.heappush(events, (starts[-1] + work_s, session, "answer"))
    return waits


@pytest.mark.parametrize(("sessions", "work_s"), [(8, 0.1), (32, 0.06), (32, 0.2), (128, 0.1)])
def test_slots_keep_the_cores_busy_behind_a_short_queue(sessions, work_s):
    waits = served_on_a_timetable(sessions, work_s)
    assert len(waits) * work_s / 2 > 0.93 * 60
    assert max(waits[-50:]) < 4 * work_s


def test_a_lone_session_never_waits_and_the_unruly_cannot_push_slots_away():
    timetable = Timetable(workers=2)
    assert [timetable.book(0, now, queued=0) for now in (5.0, 5.01)] == [5.0, 5.01]
    assert max(timetable.book(number % 10, 6.0, queued=0) for number in range(1000)) < 6.6
