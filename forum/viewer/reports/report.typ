// The layout of a report, in the language of Typst. `content_of` in composition.py supplies `report`.

#let report = json(bytes(sys.inputs.report))
#let patient = report.patient
#let letterhead = report.letterhead

#let accent = rgb("#0f6575")
#let grey = rgb("#55666e")
#let rule = 0.5pt + rgb("#c5ced2")
#let eye-colours = (R: rgb("#a5361f"), L: rgb("#1d5fa8"))
#let eye-names = (R: "OD Right eye", L: "OS Left eye", B: "OU Both eyes")

#let quiet(body) = text(size: 8pt, fill: grey, body)
#let warning(body) = text(weight: "bold", fill: rgb("#8a5300"), body)
#let dotted(parts) = parts.filter(part => part != "").map(part => [#part]).join[ · ]
#let drawing(svg, ..options) = image(bytes(svg), format: "svg", ..options)
#let eye(code) = text(
  weight: "bold",
  fill: eye-colours.at(code, default: black),
  eye-names.at(code, default: "Eye not stated"),
)

#set document(title: report.title, author: report.author)
#set text(font: report.fonts, fallback: false, size: 9.5pt, fill: rgb("#17242a"))
#show heading.where(level: 1): set text(size: 16pt, weight: "semibold")
#show heading.where(level: 2): set text(size: 10.5pt, weight: "semibold", fill: accent)
#show heading: set block(above: 16pt, below: 9pt)
// A very long word, such as a web address, may break anywhere rather than leave the page.
#show regex("[!-~]{45,}"): word => word.text.clusters().map(box).join()

#set page(
  paper: letterhead.paper,
  margin: (x: 17mm, top: 16mm, bottom: 27mm),
  footer-descent: 5mm,
  footer: context {
    set text(size: 8pt)
    set par(leading: 0.5em)
    block(stroke: (top: rule), inset: (top: 6pt), grid(
      columns: (1fr, auto),
      column-gutter: 16pt,
      [
        #dotted((strong(patient.name), patient.born, patient.id)) \
        #quiet[By #dotted((report.author, report.time))]
      ],
      counter(page).display((number, total) => [Page #number of #total], both: true),
    ))
  },
)

// One eye's value in a table, with its day and any doubt about it.
#let value(cell) = if cell != none {
  cell.texts.map(line => [#line]).join(linebreak())
  for doubt in cell.doubts [ #box(text(size: 8pt, warning(doubt)))]
  if cell.day != "" [ #box() #h(1fr) #box(quiet(cell.day))]
}

#let values(rows) = table(
  columns: (4fr, 5fr, 5fr),
  stroke: (x, y) => (bottom: rule, left: if x > 0 { rule }),
  inset: (x, y) => (y: 5pt, left: if x > 0 { 6pt } else { 0pt }, right: if x < 2 { 6pt } else { 0pt }),
  table.header([], eye("R"), eye("L")),
  ..for row in rows {
    let label = table.cell(breakable: false)[#text(weight: "medium", row.label) #box(quiet(row.method))]
    if "R" in row.cells or "L" in row.cells {
      (label, value(row.cells.at("R", default: none)), value(row.cells.at("L", default: none)))
    }
    for code in ("B", "").filter(code => code in row.cells) {
      (label, table.cell(colspan: 2)[#eye(code): #value(row.cells.at(code))])
    }
  },
)

#let visual-field(field) = {
  set text(size: 8pt)
  dotted(field.facts.map(((name, fact, is-bad)) => box[#quiet(name) #if is-bad { warning(fact) } else { fact }]))
  grid(
    columns: (1fr, 1fr),
    gutter: 5pt,
    align: center,
    ..field.plots.map(plot => stack(
      spacing: 3pt,
      quiet(plot.title),
      if plot.svg == "" { pad(y: 8pt, quiet[The device gave none.]) } else { drawing(plot.svg, width: 100%) },
    )),
  )
  field.legend.map(level => box[#box(baseline: 20%, drawing(level.svg, width: 9pt)) P < #level.percent%]).join(h(7pt))
}

// A picture is as wide as its place, unless it would then be higher than `highest`.
#let picture(figure, highest) = layout(place => drawing(
  figure.svg,
  width: calc.min(place.width, highest * figure.ratio),
  alt: figure.title,
))

#let captioned(figure, highest: 66mm) = if figure != none {
  set par(leading: 0.5em, spacing: 6pt)
  set block(spacing: 6pt)
  let caption = [
    #dotted((eye(figure.eye), strong(figure.time))) \
    #text(size: 8.5pt, dotted((figure.title, figure.part, figure.device)))
  ]
  block(sticky: true, if figure.locator == none {
    caption
  } else {
    grid(columns: (1fr, 19mm), column-gutter: 6pt, align: (bottom, right), caption, picture(figure.locator, 19mm))
  })
  if figure.rows.len() > 0 {
    values(figure.rows)
  } else if figure.field != none {
    visual-field(figure.field)
  } else if figure.is_page {
    block(stroke: rule, inset: 1pt, picture(figure, 215mm))
  } else {
    picture(figure, highest)
  }
  for note in figure.notes { par(quiet(note)) }
}

#if not letterhead.is_empty {
  block(stroke: (bottom: 1pt + accent), inset: (bottom: 10pt), grid(
    columns: (auto, 3fr, 2fr),
    align: (horizon, horizon, horizon + right),
    if letterhead.logo != "" {
      pad(right: 12pt, drawing(letterhead.logo, width: calc.min(45mm, 16mm * letterhead.logo_ratio)))
    },
    pad(right: 12pt)[
      #text(size: 14pt, weight: "semibold", fill: accent, letterhead.name)
      #if letterhead.address != "" [\ #quiet(letterhead.address)]
    ],
    quiet(letterhead.contact),
  ))
}

= #report.title

#block(fill: rgb("#f0f4f5"), inset: 9pt, radius: 3pt, grid(
  columns: (3fr, 2fr),
  column-gutter: 12pt,
  align: (left + bottom, right + bottom),
  [#text(size: 12pt, weight: "semibold", patient.name) \ #dotted((patient.born, patient.sex, patient.id))],
  [#report.time \ By #report.author],
))

#if report.missing.len() > 0 {
  set text(size: 8pt)
  warning[A code in brackets, such as [#report.missing.first()], stands for a character that cannot be printed.]
}

#if report.comment.len() > 0 {
  [== Comment]
  set text(size: 10pt)
  for line in report.comment {
    set text(dir: if line.is_right_to_left { rtl } else { ltr })
    block(width: 100%, spacing: 0.7em, if line.text == "" { v(0.2em) } else { par(line.text) })
  }
}

#if report.values.len() > 0 {
  [== Values]
  values(report.values)
  set par(spacing: 6pt)
  quiet[The archive shows values as they were measured or typed in, and makes no diagnosis from them.]
}

#if report.figures.len() > 0 {
  [== Images and results]
  for row in report.figures {
    // Only a table may be too long for one page.
    let is-table = row.first() != none and row.first().rows.len() > 0
    block(breakable: is-table, below: 14pt, width: 100%, if row.len() == 1 {
      captioned(row.first(), highest: 90mm)
    } else {
      grid(columns: (1fr, 1fr), column-gutter: 5mm, ..row.map(captioned))
    })
  }
}
