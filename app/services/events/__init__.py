"""Events, from their causes to their receivers.

`rules` keeps a patient's alert rules. An upload queues a check, which a worker takes up in `alerting` and `meals`.
Those, a job's end and a stored risk write to the log, which `listing` shows. `webhooks` keeps the receivers,
`signing_secrets` their secrets, and `addresses` says which may be reached. `sending` makes one attempt at one of them.
"""
