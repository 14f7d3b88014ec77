"""An Inspect task whose scripted model runs three commands. A sample scores 1 if they wrote the right file."""

from inspect_ai import Task, task
from inspect_ai.dataset import Sample
from inspect_ai.model import ModelOutput, ModelUsage, get_model
from inspect_ai.scorer import Score, mean, scorer
from inspect_ai.solver import generate, use_tools
from inspect_ai.tool import bash
from inspect_ai.util import sandbox


def script(commands):
    def reply(messages, *_):
        made = sum(message.role == "tool" for message in messages)
        if made < len(commands):
            output = ModelOutput.for_tool_call("mockllm/model", "bash", {"command": commands[made]})
        else:
            output = ModelOutput.from_content("mockllm/model", "Done.")
        # Without this, the mock model downloads a tokenizer to count tokens.
        output.usage = ModelUsage(input_tokens=1, output_tokens=1, total_tokens=2)
        return output

    return reply


@scorer(metrics=[mean()])
def file_has_target(place):
    async def score(state, target):
        return Score(value=int((await sandbox(place).read_file("/tmp/answer")).strip() == target.text))

    return score


@task
def short_task(samples=1, command="cat question > /tmp/answer", place=None):
    return Task(
        dataset=[Sample(f"Copy {n}.", target=str(n), files={"question": str(n)}) for n in range(samples)],
        solver=[use_tools(bash()), generate()],
        scorer=file_has_target(place),
        model=get_model("mockllm/model", custom_outputs=script(["ls", command, "cat /tmp/answer"])),
    )
