from coral.grader.base import BaseGrader
from coral.grader.protocol import GraderInterface
from coral.grader.task_grader import TaskGrader

__all__ = ["BaseGrader", "GraderInterface", "TaskGrader"]
