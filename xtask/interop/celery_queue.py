"""Celery runs tasks with results, retries, countdowns and a chord. Usage: celery_queue.py PORT"""

import subprocess
import sys

import redis
from celery import Celery, Task, chord

TASKS = 1000
URL = f"redis://127.0.0.1:{sys.argv[1]}"

app = Celery("interop", broker=f"{URL}/0", backend=f"{URL}/1")
app.conf.task_acks_late = True
ledger = redis.Redis.from_url(f"{URL}/2")


@app.task(name="square", bind=True)
def square(task: Task, number: int) -> int:
    if number % 50 == 0 and task.request.retries == 0:
        raise task.retry(countdown=0.1)
    ledger.hincrby("runs", str(number))
    return number * number


@app.task(name="total")
def total(numbers: list[int]) -> int:
    return sum(numbers)


def main() -> None:
    worker = subprocess.Popen([sys.executable, __file__, sys.argv[1], "worker"])
    alone, in_chord = range(TASKS), range(TASKS, TASKS + 20)
    results = [
        square.apply_async([n], priority=n % 10, countdown=0.2 if n % 20 == 1 else None)
        for n in alone
    ]
    summed = chord([square.s(n) for n in in_chord])(total.s())
    assert [result.get(timeout=300) for result in results] == [n * n for n in alone]
    assert summed.get(timeout=300) == sum(n * n for n in in_chord)
    assert app.control.ping(timeout=60, limit=1), "the worker does not answer a broadcast"
    worker.terminate()
    assert worker.wait() == 0

    assert ledger.hgetall("runs") == {b"%d" % n: b"1" for n in [*alone, *in_chord]}
    assert redis.Redis.from_url(f"{URL}/0").hlen("unacked") == 0
    print(f"{TASKS} tasks and a chord of {len(in_chord)}, each run once")


if __name__ == "__main__":
    if sys.argv[2:] == ["worker"]:
        app.worker_main(["--quiet", "worker", "--concurrency=2", "--loglevel=ERROR"])
    else:
        main()
