"""tests/client/python.test.ts runs these against a real server. SyncClient calls Client, so they cover both."""

from __future__ import annotations

import asyncio
import base64
import io
import os
import random
import tarfile
import tempfile
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
from proctor_client import Client, Process, ProctorError, Sandbox, SyncClient, SyncProcess, SyncSandbox
from proctor_client.folders import unpack_folder

IMAGE = "proctor/base"


class SyncTest(unittest.TestCase):
    def setUp(self) -> None:
        self.client = SyncClient()
        self.addCleanup(self.client.close)
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def test_it_has_every_method_of_the_async_client(self) -> None:
        for kind, blocking in [(Client, SyncClient), (Sandbox, SyncSandbox), (Process, SyncProcess)]:
            self.assertEqual([name for name in dir(kind) if name[0] != "_" and not hasattr(blocking, name)], [])

    def test_rows_are_graded_run_regraded_and_compared(self) -> None:
        for name, check in [("broken", "contains: never"), ("fixed", 'numeric_match: "{{a}}"')]:
            (self.folder / name).mkdir()
            (self.folder / name / "rows.csv").write_text("q,a\none,1\ntwo,2\nthree,3\n")
            config = f'task: {{name: t, description: "{{{{q}}}}"}}\nrows: rows.csv\ngrader: {{checks: [{check}]}}'
            (self.folder / name / "task.yaml").write_text(config)
        broken, fixed = self.client.upload_tasks(self.folder)
        self.assertEqual([self.client.grade(fixed, row=row, answer="2")["score"] for row in (1, 2)], [0, 1])
        with self.client.start_sandbox(fixed, row=3) as sandbox:
            self.assertEqual(sandbox.prompt, "three")
        first = self.client.run([broken], agent={"command": "echo 1"}, limit=2)["id"]
        second = self.client.wait(self.client.regrade(first, [fixed]))["id"]
        self.assertEqual(self.client.compare(first, second)["difference"], 0.5)

    def test_large_streams_folders_services_and_snapshots(self) -> None:
        (self.folder / "in/deep").mkdir(parents=True)
        (self.folder / "in/deep/one").write_text("é")
        os.link(self.folder / "in/deep/one", self.folder / "in/two")
        (self.folder / "in/far").symlink_to("/etc/passwd")
        services = {"db": {"image": IMAGE, "command": "sleep infinity"}}
        with self.client.start_sandbox(image=IMAGE, env={"A": "b"}, labels={"by": "sync"}, services=services) as box:
            data = os.urandom(3 << 20)
            exact = box.exec("cat", stdin=iter([data[:5], data[5:]]), keep=4 << 20, encoding="base64")
            self.assertEqual(base64.b64decode(exact["stdout"]), data)
            clipped = box.exec("cat", stdin=b"abcdefgh", keep=4)
            self.assertEqual((clipped["stdout"], clipped["truncated"]), ("ab\n[... 4 bytes left out ...]\ngh", True))
            with ThreadPoolExecutor(4) as pool:
                self.assertEqual(set(pool.map(lambda _: box.exec("echo $A")["stdout"], range(4))), {"b\n"})

            box.service("db").upload(self.folder / "in", "/tmp/in")
            box.service("db").remove("/tmp/in/deep", recursive=True)
            before = box.info["expiresAt"]
            self.assertGreater(box.update(ttl=9000)["expiresAt"], before)
            self.assertEqual([each["id"] for each in self.client.sandboxes(labels={"by": "sync"})], [box.id])
            snapshot = box.snapshot("from-python")
        box.ended()
        with self.client.start_sandbox(snapshot="from-python") as box:
            self.assertEqual([each["name"] for each in box.service("db").entries("/tmp/in")], ["far", "two"])
            self.assertEqual(box.service("db").download("/tmp/in", self.folder / "out"), ["far"])
        self.assertEqual((self.folder / "out/two").read_text(), "é")
        self.assertEqual(list(self.client.snapshots()), [snapshot])
        self.client.delete_snapshot(snapshot["id"])

    def test_a_terminal_and_a_server_in_the_background(self) -> None:
        with self.client.start_sandbox(image=IMAGE) as box:
            with box.spawn("read line; stty size", tty=(5, 6)) as shell:
                shell.resize(7, 8)
                shell.write("\n")
                self.assertEqual(b"".join(data for _, data in shell.output()).split(), [b"7", b"8"])
                self.assertEqual(shell.wait()["exitCode"], 0)

            server = box.start_process("exec python3 -u -m http.server 8000 -d /etc")["id"]
            with box.attach(server) as first:
                self.assertIn(b"Serving", next(first.output())[1])
            expected = box.read("/etc/passwd")
            self.assertEqual(httpx.get(f"{box.port_url(8000)}passwd", headers=self.client.headers).content, expected)
            self.assertEqual(httpx.get(f"{box.create_link(8000)}passwd").content, expected)
            with box.attach(server, offset=first.offset) as second:
                second.signal("SIGTERM")
                self.assertNotIn(b"Serving", b"".join(data for _, data in second.output()))
            self.assertEqual([each["exit"]["exitCode"] for each in box.processes()], [143])

    def test_a_failed_build_raises_even_inside_an_event_loop(self) -> None:
        async def inside() -> None:
            self.client.build_image(self.folder)

        with self.assertRaisesRegex(ProctorError, "has no Dockerfile"):
            asyncio.run(inside())

    def test_a_run_and_what_it_recorded(self) -> None:
        task = self.client.upload_task(os.environ["TASK"])
        self.assertEqual(self.client.task(task["id"]), task)
        run = self.client.run([task], agent="none")
        [rollout] = self.client.rollouts(run["id"])
        self.assertEqual(self.client.rollout(rollout["id"])["score"], 1)
        self.assertIn(run["id"], [each["id"] for each in self.client.runs()])
        self.assertIn("sandbox.started", [event["type"] for event in self.client.trace(rollout["id"])])
        self.assertEqual(self.client.trajectory(rollout["id"])["usage"]["output"], 0)
        self.assertEqual(self.client.leaderboard(run=run["id"]), list(self.client.attempts(run=run["id"])))

    def test_no_archive_writes_outside_its_folder(self) -> None:
        choose = random.Random(20)
        words = ["a", "b", "old", "..", "outside", "."]
        for number in range(200):
            root = self.folder / str(number)
            (root / "outside").mkdir(parents=True)
            (root / "target").mkdir()
            (root / "target/old").symlink_to("../outside")
            archive = io.BytesIO()
            with tarfile.open(fileobj=archive, mode="w") as tar:
                for _ in range(4):
                    entry = tarfile.TarInfo("/".join(choose.choices(words, k=choose.randint(1, 2))))
                    entry.type = choose.choice([tarfile.REGTYPE, tarfile.DIRTYPE, tarfile.SYMTYPE, tarfile.LNKTYPE])
                    entry.linkname = "/".join(choose.choices(words, k=2))
                    tar.addfile(entry)
            archive.seek(0)
            with suppress(ProctorError, IsADirectoryError):
                unpack_folder(archive, root / "target")
            self.assertEqual((sorted(os.listdir(root)), os.listdir(root / "outside")), (["outside", "target"], []))
