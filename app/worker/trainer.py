"""The process that runs one `train` job, at the lowest priority."""

import os
import sys

from app import logs
from app.services.context import Context
from app.services.jobs import attempts
from app.services.registry import training
from app.settings import Settings
from app.store.db.database import Database
from app.worker.parent import end_with_parent

_MAX_NICENESS = 19


def main(job_id: int) -> None:
    """The worker has begun the attempt, and passes the database's URL in the environment."""
    end_with_parent()
    os.nice(_MAX_NICENESS)
    settings = Settings()
    logs.configure(settings.log_level)
    assert settings.database_url is not None
    context = Context.open(settings, Database(settings.database_url, settings))
    try:
        job = attempts.find_running(context, job_id)
        if job is not None:
            attempts.attempt(context, job, training.train)
    except attempts.TRANSIENT_ERRORS:
        sys.exit(os.EX_TEMPFAIL)  # which tells the worker not to count the attempt


if __name__ == "__main__":
    main(int(sys.argv[1]))
