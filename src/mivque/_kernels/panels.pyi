from mivque._arrays import Indices

class Panels:
    def __init__(self, first: Indices, row_start: Indices, rows: Indices, offset: Indices) -> None: ...
