"""The name under which released notebooks import `studies.gold`."""

from nsmc_lib.studies.gold import *  # noqa: F403
