"""`Communicator`, by the names under which the SMPS reader and its command import it."""

from .communicator import Communicator


class Team(Communicator):
    together = Communicator.propagate_errors
