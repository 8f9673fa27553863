"""RQ runs jobs with results, retries and dependencies on two workers. Usage: rq_queue.py PORT"""

import multiprocessing
import sys

import redis
from rq import Queue, Retry, SimpleWorker, Worker, get_current_job
from rq.job import Job
from rq.registry import clean_registries
from rq.worker import BaseWorker

JOBS = 1000


def square(number: int) -> int:
    connection = get_current_job().connection
    if number % 50 == 0 and connection.sadd("failed once", number):
        raise RuntimeError("the first attempt fails")
    connection.hincrby("runs", str(number))
    return number * number


def work(kind: type[BaseWorker], port: int) -> None:
    worker = kind(["default"], connection=redis.Redis("127.0.0.1", port))
    worker.work(burst=True, logging_level="CRITICAL")
    assert worker.ip_address.startswith("127.0.0.1:"), "RQ did not find itself in CLIENT LIST"


def main(port: int) -> None:
    connection = redis.Redis("127.0.0.1", port)
    queue = Queue(connection=connection)
    jobs: list[Job] = []
    for n in range(JOBS):
        before = jobs[-1] if n % 10 == 9 else None
        jobs.append(queue.enqueue("rq_queue.square", n, retry=Retry(max=1), depends_on=before))

    workers = [
        multiprocessing.Process(target=work, args=(kind, port)) for kind in (Worker, SimpleWorker)
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
        assert worker.exitcode == 0
    # When two workers release dependents at once, RQ leaves one of those to its next maintenance.
    clean_registries(queue)
    if queue.count:
        work(Worker, port)

    assert [job.return_value(refresh=True) for job in jobs] == [n * n for n in range(JOBS)]
    assert connection.hgetall("runs") == {b"%d" % n: b"1" for n in range(JOBS)}
    assert (queue.count, queue.failed_job_registry.count) == (0, 0)
    assert queue.finished_job_registry.count == JOBS
    print(f"{JOBS} jobs, each run once")


if __name__ == "__main__":
    main(int(sys.argv[1]))
