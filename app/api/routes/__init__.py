"""One module for each group of routes, with the schemas of its requests.

A route only translates: it reads the request, calls a service and returns that service's answer, whose type is the
schema of the response. A route's name is its operationId, and its docstring is its description in /docs.
"""
