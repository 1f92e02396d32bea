"""A file in a request: the raw body, or the `file` of a form."""

import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import IO, Any, TypeVar

from fastapi import Request
from pydantic import BaseModel, ValidationError
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from app.api import problems
from app.errors import BadInput
from app.settings import MB

Options = TypeVar("Options", bound=BaseModel)
_FILE = {"type": "string", "format": "binary"}
_FORM = {"type": "object", "properties": {"file": _FILE}, "required": ["file"]}


def described(media_type: str, schema: dict[str, Any], example: Any) -> dict[str, Any]:
    """For OpenAPI: a route's usual body, and the two forms of a file."""
    files = {"application/octet-stream": {"schema": _FILE}, "multipart/form-data": {"schema": _FORM}}
    return {"requestBody": {"required": True, "content": {media_type: {"schema": schema, "example": example}} | files}}


@asynccontextmanager
async def upload(request: Request, query: Options) -> AsyncIterator[tuple[IO[bytes], Options]]:
    """The file, spooled to disk, and the options, which a form's fields may also give."""
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        with tempfile.SpooledTemporaryFile(MB) as file:
            async for chunk in request.stream():
                file.write(chunk)
            file.seek(0)
            yield file, query
        return
    try:
        form = await MultiPartParser(request.headers, request.stream(), max_files=1, max_fields=10).parse()
    except (MultiPartException, ValueError):
        raise BadInput("invalid_request", "The form cannot be read. It takes one `file` and the options.") from None
    try:
        if not isinstance(sent := form.get("file"), UploadFile):
            raise BadInput("invalid_request", "`file` is missing from the form. With curl: -F file=@export.csv")
        fields = {name: value for name, value in form.items() if isinstance(value, str) and value}
        try:
            options = query.model_validate(query.model_dump() | fields)
        except ValidationError as error:
            raise problems.invalid(error.errors()) from None
        yield sent.file, options
    finally:
        await form.close()
