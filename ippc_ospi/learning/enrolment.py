"""Which courses start the race. An earlier one wins a tie."""

from ippc_ospi.learning.course import Course
from ippc_ospi.learning.models import TrainedPolicy
from ippc_ospi.learning.preparation import Materials, architectures
from ippc_ospi.learning.routes.course import RouteCourse
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.simulator import Simulator

AnyCourse = Course | RouteCourse


def may_route(simulator: Simulator, settings: LearningSettings) -> bool:
    return settings.network == "auto" and RouteCourse.suits(simulator)


def enrol(
    materials: Materials, settings: LearningSettings, budget: float, start: TrainedPolicy | None
) -> list[AnyCourse]:
    """Slopes teach quickly, but are blind to a cliff in the reward, so both ways are tried."""
    courses: list[AnyCourse] = []
    if may_route(materials.simulator, settings):
        courses.append(RouteCourse(materials, start.policy if start else None))
    for slopes in (materials.slopes, None) if materials.slopes else (None,):
        if start and start.value:
            courses.append(
                Course(materials, start.policy.snapshot(), start.value.snapshot(), slopes)
            )
        else:
            pairs = architectures(materials, settings, budget)
            courses += [Course.from_scratch(materials, *pair, slopes) for pair in pairs]
    return courses
