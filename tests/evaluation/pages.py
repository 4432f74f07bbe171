"""Read a report as a browser would parse it."""

from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self._pieces = set(), [], []
        self._cells, self._rows, self._in_cell = {}, [], False
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self._pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        if tag == "table":
            self._rows = self._cells[dict(attributes).get("id")] = []
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("th", "td"):
            self._rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("th", "td")

    def handle_data(self, data):
        if self.lasttag != "style":
            self._pieces.append(data)
        if self._in_cell:
            self._rows[-1][-1] += f" {data}"

    def table(self, name):
        """The rows of the table with this id, each by its headings."""
        headings, *rows = ([" ".join(cell.split()) for cell in row] for row in self._cells[name])
        return [dict(zip(headings, row, strict=True)) for row in rows if len(row) == len(headings)]

    @property
    def first_screen(self):
        return self.text[: self.text.index("Week by week")].partition("What more cases would catch")[0]

    @property
    def links(self):
        return [value for name, value in self.attributes if name in ("src", "srcset", "href")]
