"""Keep host names and process ids out of the log, which users pass around."""


class PlaceAliases:
    """Numbers the nodes and the processes of one run in the order in which they appear."""

    def __init__(self) -> None:
        self._nodes: dict[str, int] = {}
        self._actors: dict[str, int] = {}

    def of(self, place: str) -> str:
        """Return `node N:actor M` for a place of the form `NODE:PROCESS`, and any other place as it is."""
        node, colon, _ = place.rpartition(":")
        if not colon:
            return place
        node_number = self._nodes.setdefault(node, len(self._nodes) + 1)
        return f"node {node_number}:actor {self._actors.setdefault(place, len(self._actors) + 1)}"
