"""The name under which released notebooks import `studies.bias`."""

from nsmc_lib.studies.bias import *  # noqa: F403
