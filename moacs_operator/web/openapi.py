"""The OpenAPI description, made from the table of routes and the types that they use."""

import inspect
from collections.abc import Iterable
from importlib import metadata
from typing import Any

import msgspec
from msgspec import Struct

from moacs_operator.web.route import Route

Json = dict[str, Any]

_ERRORS = {
    400: "An argument is wrong. Nothing was changed.",
    401: "The token is missing, not valid, expired or revoked.",
    403: "The policy does not allow this user to use the route.",
    404: "There is no such plan or request.",
    409: "The present state does not allow this. Nothing was changed.",
    413: "The request is too large.",
    429: "moacs is busy with other requests. Try again.",
    503: "Keystone or the journal does not answer, or moacs has not read the cloud yet.",
}


class Problem(Struct):
    code: int
    title: str
    message: str


class Failure(Struct):
    error: Problem


class Merged:
    """One object that has the fields of several types."""

    def __init__(self, *types: type, maybe: type | None = None) -> None:
        self.types, self.maybe = types, maybe


def describe(routes: Iterable[Route]) -> Json:
    components: Json = {}

    def schema(kind: Any) -> Json:
        if isinstance(kind, Merged):
            extra = [{"properties": whole(kind.maybe)["properties"]}] if kind.maybe else []
            return {"allOf": [*map(schema, kind.types), *extra]}
        (found,), used = msgspec.json.schema_components(
            [kind], ref_template="#/components/schemas/{name}"
        )
        components.update(used)
        return found

    def whole(kind: type) -> Json:
        schema(kind)
        found: Json = components[kind.__name__]
        return found

    def content(kind: Any) -> Json:
        return {"content": {"application/json": {"schema": schema(kind)}}}

    paths: Json = {}
    for route in routes:
        summary, _, more = inspect.cleandoc(route.handle.__doc__ or "").partition("\n\n")
        rule = f"The policy rule is `{route.right}`." if route.right else "It needs no token."
        responses = {code: {"$ref": f"#/components/responses/{code}"} for code in map(str, _ERRORS)}
        operation = {
            "operationId": route.handle.__name__,
            "summary": summary,
            "description": f"{more} {rule}".strip(),
            "security": [{"token": []}] if route.right else [],
            "responses": {str(route.status): {"description": "Success."} | content(route.gives)}
            | responses,
        }
        takes = whole(route.takes)
        if route.method == "POST":
            operation["requestBody"] = {"required": bool(takes["required"])} | content(route.takes)
        else:
            operation["parameters"] = [
                _parameter(route, name, each) for name, each in takes["properties"].items()
            ]
        paths[route.path] = {route.method.lower(): operation}
    errors = {str(code): {"description": text} | content(Failure) for code, text in _ERRORS.items()}
    return {
        "openapi": "3.1.0",
        "info": {"title": "moacs", "version": metadata.version("moacs-operator")},
        "servers": [{"url": ".."}],  # relative to this file, so that it fits any reverse proxy
        "paths": paths,
        "components": {
            "schemas": components,
            "responses": errors,
            "securitySchemes": {
                "token": {"type": "apiKey", "in": "header", "name": "X-Auth-Token"}
            },
        },
    }


def _parameter(route: Route, name: str, schema: Json) -> Json:
    """A query has no null. The parameter is left out instead."""
    is_in_path = f"{{{name}}}" in route.path
    return {
        "name": name,
        "in": "path" if is_in_path else "query",
        "required": is_in_path,
        "schema": schema["anyOf"][0] if "anyOf" in schema else schema,
    }
