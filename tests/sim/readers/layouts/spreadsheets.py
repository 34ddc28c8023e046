"""Layouts of spreadsheets and hand-made tables."""
# ruff: noqa: E501

from tests.sim.readers.layouts.writers import (
    DE,
    HELSINKI,
    LOCAL,
    NEW_YORK,
    US,
    layout,
    strftime,
    text,
    workbook,
)

layout(
    "Excel, German",
    text("Datum;Uhrzeit;Leistung [kW];;", lambda r: f"{r.start:%d.%m.%y;%H:%M};{r.comma};;", ";;;;\r\n;;;;"),
    "kW",
    **LOCAL,
)
layout(
    "Excel, German, long dates",
    text(
        "Tag;Zeit;Preis",
        lambda r: (
            f"Samstag, {r.start.day}. {'März' if r.start.month == 3 else 'April' if r.start.month == 4 else 'Oktober'} 2024;{r.start:%H:%M} Uhr; {r.comma} € "
        ),
    ),
    None,
    **LOCAL,
)
layout(
    "Excel, French",
    text("Date;Heure;Puissance (W)", lambda r: f"{r.start:%d/%m/%Y;%Hh%M};{r.comma}"),
    "W",
    **LOCAL,
)
layout(
    "Excel, Finnish",
    text("Aika;Teho (kW)", lambda r: f"{strftime(r.start, '%-d.%-m.%Y %-H.%M.%S')};{r.comma}"),
    "kW",
    HELSINKI,
    **LOCAL,
)
layout(
    "Excel, US",
    text("Date,Price ($/kWh)", lambda r: f"{strftime(r.start, '%-m/%-d/%y %-H:%M')},${r.value} "),
    "$/kWh",
    NEW_YORK,
    **LOCAL,
)
layout(
    "Excel, US, AM and PM",
    text("Date\tkW", lambda r: f"{strftime(r.start, US)}\t{r.value}".replace(" AM", "\u202fAM")),
    "kW",
    NEW_YORK,
    **LOCAL,
)
layout(
    "Excel, no time at midnight",
    text("Zeit;kW", lambda r: f"{r.start:{DE}};{r.comma}".replace(" 00:00", "")),
    "kW",
    **LOCAL,
)
layout(
    "Excel, cells as formulas",
    text("Time;kW", lambda r: f'"=""{r.start:{DE}}""";"=""{r.comma}"""'),
    "kW",
    **LOCAL,
)
layout(
    "Excel, date and time cells",
    workbook(
        [["Report"], [], [None, "Date", "Time", "kW"]],
        lambda r: [None, r.start.date(), r.start.time(), r.value],
    ),
    "kW",
    **LOCAL,
)
layout(
    "Excel, numbers as text",
    workbook([["Zeit", "kW"]], lambda r: [r.start.tz_localize(None), r.comma]),
    "kW",
    **LOCAL,
)
layout(
    "Excel, some numbers as text",
    workbook(
        [["Zeit", "kW"]], lambda r: [r.start.tz_localize(None), r.comma if r.start.hour % 5 else r.value]
    ),
    "kW",
    **LOCAL,
)

layout(
    "Excel, Finnish, time apart",
    text("Päivä;Kellonaika;kW", lambda r: f"{strftime(r.start, '%-d.%-m.%Y;%-H.%M')};{r.comma}"),
    "kW",
    HELSINKI,
    "15min",
    **LOCAL,
)
layout(
    "Excel, Danish, time apart",
    text("Dato;Tid;kW", lambda r: f"{r.start:%d-%m-%Y;%H.%M.%S};{r.comma}"),
    "kW",
    step="30min",
    **LOCAL,
)
layout(
    "AM and PM apart",
    text("Date,Time,AM/PM,kW", lambda r: f"{r.start:%m/%d/%Y,%I:%M,%p},{r.value}"),
    "kW",
    NEW_YORK,
    **LOCAL,
)
layout("year first, with dots", text("Date,kW", lambda r: f"{r.start:%y.%m.%d %R},{r.value}"), "kW", **LOCAL)
layout(
    "midnight on the day that it ends",
    text("Date,Time,kW", lambda r: f"{r.start:%F},{r.end:%R},{r.value}"),
    "kW",
    **LOCAL,
)
