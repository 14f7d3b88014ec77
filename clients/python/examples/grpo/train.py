"""Trains a small model with TRL's GRPO. Its tool calls run in Proctor's sandboxes, and Proctor grades them.

Usage: python train.py [STEPS], with PROCTOR_URL and PROCTOR_TOKEN set for a running `proctor serve`.
"""

import sys
import tempfile
from pathlib import Path

from datasets import Dataset  # type: ignore[import-not-found]
from proctor_client import SyncClient, SyncSandbox
from transformers import AutoTokenizer  # type: ignore[import-not-found]
from trl import GRPOConfig, GRPOTrainer  # type: ignore[import-not-found]
from trl.chat_template_utils import qwen3_template  # type: ignore[import-not-found]

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
GROUP = 4
HERE = Path(__file__).parent


class Workspace:
    """One rollout at a time. TRL offers each public method to the model as a tool, except `reset` and `get_reward`."""

    def __init__(self, client: SyncClient, task: str) -> None:
        self._client = client
        self._task = task
        self._sandbox: SyncSandbox | None = None

    def reset(self, **_: object) -> str:
        """Starts a fresh sandbox, and returns the task's prompt."""
        self._sandbox = self._client.start_sandbox(self._task)
        return self._sandbox.prompt or ""

    def bash(self, command: str) -> str:
        """Run a shell command.

        Args:
            command: The command to run.
        """
        assert self._sandbox
        result = self._sandbox.exec(command, timeout=10)
        return (result["stdout"] + result["stderr"])[:200] or "[no output]"

    def get_reward(self) -> float:
        """Grades the sandbox in another container, and removes it."""
        assert self._sandbox
        with self._sandbox as sandbox:
            grade = sandbox.grade()
        if grade["score"] is not None:
            return grade["score"]
        if grade["error"]["blame"] == "agent":
            return 0.0
        # A failure that is not the model's must not be learnt from.
        raise RuntimeError(grade["error"]["message"])


def train(steps: int) -> None:
    tokenizer = AutoTokenizer.from_pretrained(MODEL, padding_side="left")
    tokenizer.chat_template = (HERE / "tools.jinja").read_text()
    # The template writes tool calls as Qwen3 does, so TRL's parser for that model reads them.
    tokenizer.response_template = qwen3_template
    with SyncClient() as client, tempfile.TemporaryDirectory() as output:
        task = client.upload_task(HERE / "task")["id"]
        settings = GRPOConfig(
            output_dir=output,
            max_steps=steps,
            num_generations=GROUP,
            per_device_train_batch_size=GROUP,
            max_completion_length=128,
            max_tool_calling_iterations=3,
            learning_rate=1e-5,
            logging_steps=1,
            save_strategy="no",
            report_to="none",
            use_cpu=True,
            bf16=False,
            gradient_checkpointing=False,
        )
        GRPOTrainer(
            model=MODEL,
            args=settings,
            processing_class=tokenizer,
            train_dataset=Dataset.from_list([{"prompt": [{"role": "user", "content": ""}]}] * steps),
            environment_factory=lambda: Workspace(client, task),
        ).train()


if __name__ == "__main__":
    train(int(sys.argv[1]) if len(sys.argv) > 1 else 8)
