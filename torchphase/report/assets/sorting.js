// A header sorts its table by its column. Empty cells stay last.
for (const header of document.querySelectorAll("th")) {
  header.onclick = () => {
    const body = header.closest("table").tBodies[0];
    const sign = header.ariaSort === "ascending" ? -1 : 1;
    for (const other of header.parentNode.cells) other.ariaSort = null;
    header.ariaSort = sign > 0 ? "ascending" : "descending";
    const compare = (...rows) => {
      const [a, b] = rows.map((row) => row.cells[header.cellIndex]);
      const [x, y] = [a.textContent, b.textContent];
      if (!x || !y) return !x - !y;
      return sign * (a.className === "number" ? x - y : x.localeCompare(y, "en", { numeric: true }));
    };
    for (const row of [...body.rows].sort(compare)) body.append(row);
  };
}
