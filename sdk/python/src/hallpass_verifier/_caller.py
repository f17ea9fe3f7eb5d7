from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from ._members import Members, ShapeError


class Ancestor(NamedTuple):
    """A token, client or signing key that a delegated token descends from, named as a denylist entry would name it."""

    kind: str
    id: str
    stamp: int | None


@dataclass(frozen=True, kw_only=True)
class Caller:
    """Who holds an access token or an API key."""

    subject: str
    """The id of the user, or of the client if it acts for no user."""
    tenant: str
    scopes: tuple[str, ...]
    groups: tuple[str, ...] = ()
    """The caller's groups that the resource mentions.

    Each is `NAME` in the default tenant and `TENANT/NAME` in another. `/`, `%` and spaces in a name are
    percent-encoded.
    """
    issuer: str
    audience: str
    expires_at: int
    client_id: str | None
    """`None` for a user's API key."""
    user_stamp: int | None
    """`None` if the caller acts for no user."""
    client_stamp: int | None
    tenant_stamp: int
    token_id: str | None = None
    grant_id: str | None = None
    signing_key_id: str | None = None
    api_key_id: str | None = None
    actors: tuple[str, ...] = ()
    """The ids of the clients that exchanged this token, the current actor first. Empty unless it is delegated."""
    ancestors: tuple[Ancestor, ...] = ()
    key_thumbprint: str | None = None
    """The thumbprint of the DPoP key that the token is bound to."""
    vouched_until: float
    """Until when a snapshot is sure to list a revocation of this credential."""
    claims: Mapping[str, object]
    """All of the token's claims, or the answer to the key's introspection."""


def _shared_claims(claims: Members, vouched_until: float) -> Caller:
    return Caller(
        subject=claims.get("sub", str),
        tenant=claims.get("tenant", str),
        scopes=tuple(claims.get("scope", str).split()),
        groups=claims.texts("groups"),
        issuer=claims.get("iss", str),
        audience=claims.get("aud", str),
        expires_at=claims.get("exp", int),
        client_id=claims.optional("client_id", str),
        user_stamp=claims.optional("stamp", int),
        client_stamp=claims.optional("client_stamp", int),
        tenant_stamp=claims.get("tenant_stamp", int),
        vouched_until=vouched_until,
        claims=claims.all,
    )


def _actors_of(claims: Members) -> tuple[str, ...]:
    actors = []
    while "act" in claims.all:
        claims = Members(claims.get("act", dict))
        actors.append(claims.get("sub", str))
    return tuple(actors)


def _ancestors_of(claims: Members) -> tuple[Ancestor, ...]:
    if "ancestors" not in claims.all:
        return ()
    return tuple(
        Ancestor(ancestor.get("kind", str), ancestor.get("id", str), ancestor.optional("stamp", int))
        for ancestor in claims.objects("ancestors")
    )


def _key_thumbprint_of(claims: Members) -> str | None:
    confirmation = claims.optional("cnf", dict)
    if confirmation is None:
        return None
    if len(confirmation) != 1:
        raise ShapeError("cnf must hold jkt alone")
    return Members(confirmation).get("jkt", str)


def token_caller(claims: Members, signing_key_id: str) -> Caller:
    claims.get("iat", int)
    return replace(
        _shared_claims(claims, vouched_until=claims.get("exp", int)),
        client_id=claims.get("client_id", str),
        client_stamp=claims.get("client_stamp", int),
        token_id=claims.get("jti", str),
        grant_id=claims.optional("sid", str),
        signing_key_id=signing_key_id,
        actors=_actors_of(claims),
        ancestors=_ancestors_of(claims),
        key_thumbprint=_key_thumbprint_of(claims),
    )


def api_key_caller(answer: Members, vouched_until: float) -> Caller:
    return replace(_shared_claims(answer, vouched_until), api_key_id=answer.get("key_id", str))
