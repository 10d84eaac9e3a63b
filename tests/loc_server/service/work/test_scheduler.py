import asyncio
import threading

from loc_server.service.statuses import BusyError
from loc_server.service.work.scheduler import Scheduler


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
