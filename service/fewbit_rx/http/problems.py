"""Errors as replies: RFC 9457 problem JSON, or the Open Inference Protocol's form under /v2."""

from http import HTTPStatus

from starlette.responses import JSONResponse, Response

MEDIA_TYPE = "application/problem+json"
HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


def problem(path: str, status: int, detail: str, field: str | None = None) -> Response:
    detail = detail.encode("ascii", "backslashreplace").decode()[:700]
    if path == "/v2" or path.startswith("/v2/"):
        return JSONResponse({"error": detail}, status, HEADERS.get(status))
    title = "Client Closed Request" if status == 499 else HTTPStatus(status).phrase
    content = {"type": "about:blank", "title": title, "status": status, "detail": detail}
    if field:
        content["field"] = field.encode("ascii", "backslashreplace").decode()[:40]
    return JSONResponse(content, status, HEADERS.get(status), MEDIA_TYPE)
