import asyncio
import heapq
import threading

import pytest

from loc_server.service.work.pacing import Timetable
from loc_server.service.work.scheduler import BusyError, Scheduler


def test_newcomers_go_first_the_queue_is_bounded_and_the_gone_cost_nothing():
    async def scenario():
        scheduler = Scheduler(workers=1, max_queue=4)
        gate = threading.Event()
        done = []

        def submit(name, urgent=False):
            return asyncio.create_task(scheduler.run(lambda: (gate.wait(), done.append(name)), urgent))

        tasks = [
            submit("running"),
            submit("first"),
            submit("gone"),
            submit("second"),
            submit("too many"),
            submit("newcomer", True),
        ]
        await asyncio.sleep(0)
        tasks[2].cancel()
        gate.set()
        results = await asyncio.gather(*tasks, return_exceptions=True)
        await submit("afterwards")
        return done, results

    done, results = asyncio.run(scenario())
    assert done == ["running", "newcomer", "first", "second", "afterwards"]
    assert isinstance(results[4], BusyError)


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
