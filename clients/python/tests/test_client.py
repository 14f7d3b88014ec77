"""tests/client/python.test.ts runs these against a real server, behind a proxy that can be told to fail."""

from __future__ import annotations

import asyncio
import csv
import io
import os
import pickle
import tarfile
import tempfile
import unittest
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
from proctor_client import Client, ProctorError
from proctor_client.task_archive import pack_task

# Its score is the number in value.txt.
TASK = Path(os.environ["TASK"])
AWKWARD = "é😀\u2028\x85\r\n&=%2F#?+"


def fail_next(*faults: object) -> None:
    httpx.post(httpx.URL(os.environ["PROCTOR_URL"]).join("/faults"), json=faults).raise_for_status()


class ClientTest(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self) -> None:
        self.client = Client()
        self.addAsyncCleanup(self.client.close)
        self.task = await self.client.upload_task(TASK)

    @contextmanager
    def refused(self, code: str, words: str = "") -> Iterator[None]:
        with self.assertRaises(ProctorError) as caught:
            yield
        self.assertEqual(pickle.loads(pickle.dumps(caught.exception)).code, code)
        self.assertIn(words, str(caught.exception))

    async def test_a_sandbox_runs_commands_holds_files_and_is_graded(self) -> None:
        async with await self.client.start_sandbox(self.task) as sandbox:
            self.assertIn("Raise the value.", sandbox.prompt or "")
            ran = await sandbox.exec('cat; echo "$A $PWD" >&2; exit 3', stdin=AWKWARD, env={"A": "b"}, cwd="/tmp")
            self.assertEqual((ran["stdout"], ran["stderr"], ran["exitCode"]), (AWKWARD, "b /tmp\n", 3))
            self.assertTrue((await sandbox.exec(("sleep", "60"), timeout=0.1))["timedOut"])
            content = os.urandom(1 << 20)
            await sandbox.write(f"/tmp/{AWKWARD}", content)
            self.assertEqual(await sandbox.read(f"/tmp/{AWKWARD}"), content)
            await sandbox.write("value.txt", "7")
            self.assertEqual((await (await self.client.find_sandbox(sandbox.id)).grade())["score"], 7)
            await sandbox.write("value.txt", "no number")
            failed = await sandbox.grade()
            self.assertEqual((failed["score"], failed["error"]["blame"]), (None, "grader"))
        await sandbox.close()
        with self.refused("not_found", sandbox.id):
            await sandbox.exec("true")

    async def test_a_fork_has_its_parents_files_and_goes_its_own_way(self) -> None:
        async with await self.client.start_sandbox(self.task) as parent:
            await parent.write("value.txt", "2")
            [fork] = await parent.fork()
            async with fork:
                await parent.write("value.txt", "3")
                self.assertEqual((await fork.grade())["score"], 2)

    async def test_tokens_are_made_bounded_and_revoked(self) -> None:
        self.assertEqual([each["status"] async for each in self.client.workers()], ["ready"])
        async with Client(token=await self.client.create_token("a@b", max_sandboxes=1)) as guest:
            async with await guest.start_sandbox(image="proctor/base") as sandbox:
                self.assertEqual([each["id"] async for each in guest.sandboxes()], [sandbox.id])
                with self.refused("quota_exceeded"):
                    await sandbox.fork()
                headers = {"Authorization": f"Bearer {await sandbox.create_token()}"}
                self.assertNotIn(httpx.post(sandbox.mcp_url, headers=headers).status_code, (401, 403, 404))
                await sandbox.revoke_token()
                self.assertEqual(httpx.post(sandbox.mcp_url, headers=headers).status_code, 401)
            await self.client.revoke_token("a@b")
            self.assertEqual([("revokedAt" in each) async for each in self.client.tokens()], [True])
            with self.refused("unauthorized"):
                await guest.state("any")

    async def test_commands_run_at_once_and_a_cancelled_one_is_killed(self) -> None:
        async with await self.client.start_sandbox(image="proctor/base") as sandbox:
            sleeping = asyncio.create_task(sandbox.exec("touch up; sleep 601"))
            await sandbox.exec("until [ -e up ]; do sleep 0.02; done", timeout=60)
            sleeping.cancel()
            gone = await sandbox.exec("while pgrep -fx 'sleep 601'; do sleep 0.02; done", timeout=60)
            self.assertFalse(gone["timedOut"])

    async def test_a_run_gives_rollouts_records_and_exports_and_never_a_part_for_the_whole(self) -> None:
        agents = [{"agent": {"command": f"echo {value} > value.txt; echo '{AWKWARD}'"}} for value in ("2", "none")]
        fail_next("lose")
        run = await self.client.start_run([self.task], variants=agents, id="made-once")
        fail_next({"cut": 200}, {"end": 300})
        events = [event async for event in self.client.events(run)]
        self.assertEqual(events, [event async for event in self.client.events(run)])
        self.assertEqual(events[-1]["type"], "dispatch.finished")
        self.assertEqual((await self.client.wait(run))["summary"]["mean"], 2)
        self.assertEqual([each["score"] async for each in self.client.rollouts(run)], [2, None])
        self.assertEqual([each["score"] async for each in self.client.rollouts(run, status="failed")], [None])

        records = [record async for record in self.client.records(run)]
        self.assertEqual([(each["reward"], each["advantage"]) for each in records], [(2, 0), (None, None)])
        self.assertEqual(records[0]["messages"][-1]["content"], f"{AWKWARD}\n")
        table = b"".join([chunk async for chunk in self.client.export(run, "csv")]).decode("utf-8-sig")
        self.assertEqual([row["score"] for row in csv.DictReader(io.StringIO(table))], ["2", ""])
        for fault in ({"cut": 100}, {"end": 100}):
            fail_next(fault)
            with self.refused("connection_failed"):
                [record async for record in self.client.records(run)]

    async def test_a_list_longer_than_a_page_comes_whole(self) -> None:
        run = await self.client.start_run([self.task["id"]], agent="none", repeat=1001, concurrency=1)
        self.assertEqual((await self.client.cancel(run))["status"], "cancelled")
        self.assertEqual(len({each["id"] async for each in self.client.rollouts(run)}), 1001)
        self.assertEqual(len([each async for each in self.client.records(run)]), 1001)
        self.assertEqual((await self.client.resume(run))["status"], "running")
        await self.client.cancel(run)

    async def test_a_rollout_that_needs_input_can_be_answered(self) -> None:
        agent = {"model": "gpt-asking", "tools": [{"name": "ask", "inputSchema": {"type": "object"}}]}
        run = await self.client.start_run([self.task], agent=agent)
        async for event in self.client.events(run):
            if event["type"] == "dispatch.need_input":
                await self.client.supply(event["rollout"], {event["pending"][0]["id"]: "From outside."})
        [record] = [record async for record in self.client.records(run)]
        self.assertEqual(record["messages"][2]["content"], "From outside.")

    async def test_a_read_is_tried_again_within_a_bound_and_a_command_never(self) -> None:
        async with await self.client.start_sandbox(self.task) as sandbox:
            for fault in ("lose", 503):
                fail_next(fault)
                with self.refused("connection_failed"):
                    await sandbox.exec("echo ran >> marks")
            fail_next(429, "lose")
            self.assertEqual(await sandbox.read("marks"), b"ran\n")
        fail_next(503, 502)
        async with Client(retries=1) as impatient:
            with self.refused("connection_failed", "502"):
                await impatient.state("any")

    async def test_bad_settings_and_requests_name_their_cause(self) -> None:
        with self.refused("bad_request", "URL"):
            Client("localhost:7100")
        with self.refused("unauthorized", "PROCTOR_TOKEN"):
            Client(token="")
        async with Client(token="wrong") as stranger:
            with self.refused("unauthorized"):
                await stranger.state("any")
        with self.refused("bad_task", "task.yaml"):
            await self.client.upload_task(TASK / "seed")
        with self.refused("bad_request", "repeat"):
            await self.client.start_run([self.task], repeat=0)
        with self.refused("not_found", "no run a/../b?c#d é."):
            await self.client.wait("a/../b?c#d é")

    def test_an_upload_holds_no_history_and_no_store(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name in ("task.yaml", "seed/a", "seed/.git/config", "data/proctor.db", "data/token"):
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).touch()
            with tarfile.open(fileobj=io.BytesIO(pack_task(Path(folder)))) as tar:
                self.assertEqual(tar.getnames(), [".", "./seed", "./seed/a", "./task.yaml"])

    def test_an_upload_of_a_harbor_task_keeps_inner_repositories_but_not_its_own(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name in ("task.toml", ".git/HEAD", "tests/.git/HEAD"):
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).touch()
            with tarfile.open(fileobj=io.BytesIO(pack_task(Path(folder)))) as tar:
                self.assertEqual([each.name for each in tar if each.isfile()], ["./task.toml", "./tests/.git/HEAD"])
