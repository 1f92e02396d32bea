"""The process that runs one `train` job, at the lowest priority."""

import os
import sys

from app import logs
from app.jobs.parent import end_with_parent
from app.services import jobs, training
from app.services.context import Context
from app.settings import Settings
from app.store.database import Database

_MAX_NICENESS = 19


def main(job_id: int) -> None:
    """The worker has begun the attempt, and passes the database's URL in the environment."""
    end_with_parent()
    os.nice(_MAX_NICENESS)
    settings = Settings()
    logs.configure(settings.log_level)
    assert settings.database_url is not None
    context = Context.open(settings, Database(settings.database_url))
    try:
        job = jobs.find_running(context, job_id)
        if job is not None:
            jobs.attempt(context, job, training.train)
    except jobs.SETBACKS:
        sys.exit(os.EX_TEMPFAIL)  # which tells the worker not to count the attempt


if __name__ == "__main__":
    main(int(sys.argv[1]))
