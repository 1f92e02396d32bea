"""The Postgres that Glycast runs itself when no other is configured. It is up for as long as some process uses it.

Each user holds a shared lock on one file. A keeper process runs the server, restarts it if it dies, and stops it once
the lock is free. The kernel frees the lock of a killed process, so that holds after `kill -9`.

`lifetime` is the users' side, `keeper` is the keeper process, and `cluster` starts and stops the server itself.
"""
