"""The name under which released notebooks import `studies.causes`."""

from nsmc_lib.studies.causes import *  # noqa: F403
