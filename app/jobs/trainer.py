"""The process that runs one `train` job, at the lowest priority."""

import os
import signal
import sys
import threading

import sqlalchemy as sa

from app import logs
from app.services import jobs, training
from app.services.context import Context
from app.settings import Settings
from app.store import tables
from app.store.database import Database


def end_with_parent() -> None:
    """A parent holds this process's standard input open, so its end means that the parent is gone."""

    def watch() -> None:
        while os.read(0, 1):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


def main(job_id: int) -> None:
    end_with_parent()
    os.nice(19)
    settings = Settings()
    logs.configure(settings.log_level)
    assert settings.database_url is not None
    context = Context.open(settings, Database(settings.database_url))
    with context.database.transaction() as connection:
        job = connection.execute(sa.select(tables.jobs).filter_by(id=job_id, status="running")).first()
    if job is not None:
        jobs.attempt(context, job, training.train)


if __name__ == "__main__":
    main(int(sys.argv[1]))
