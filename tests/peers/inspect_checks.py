"""Inspect's own conformance checks, against the sandbox type `proctor`. SANDBOX_CONFIG is its configuration."""

import os

import pytest
from inspect_ai.util._sandbox.registry import registry_find_sandboxenv
from inspect_ai.util._sandbox.self_check import *  # noqa: F403

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def sandbox_env():
    kind, config = registry_find_sandboxenv("proctor"), os.environ["SANDBOX_CONFIG"]
    environments = await kind.sample_init("checks", config, {})
    yield environments["default"]
    await kind.sample_cleanup("checks", config, environments, False)
