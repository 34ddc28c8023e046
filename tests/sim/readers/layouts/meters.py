"""Layouts of smart meters and utilities' portals."""
# ruff: noqa: E501

from tests.sim.readers.layouts.writers import (
    DE,
    HELSINKI,
    ISO,
    LOCAL,
    LONDON,
    PARIS,
    Z,
    as_json,
    layout,
    numbered,
    strftime,
    text,
)

layout(
    "Octopus, consumption",
    text(
        "Consumption (kwh), Estimated Cost Inc. Tax (p), Standing Charge Inc. Tax (p), Start, End",
        lambda r: f"{r.value}, 3.2, 1.1, {r.iso}, {r.end.isoformat()}",
    ),
    "kWh",
    LONDON,
    "30min",
    column="Consumption",
)
layout(
    "Fingrid, open data",
    text(
        '"startTime";"endTime";"Electricity consumption in Finland"',
        lambda r: f'"{r.utc:%FT%T}.000Z";"{r.utc_end:%FT%T}.000Z";{r.value}',
    ),
    None,
    HELSINKI,
    "15min",
)
layout(
    "Fingrid, JSON",
    as_json(
        lambda rows: {
            "data": [
                {
                    "datasetId": 124,
                    "startTime": f"{r.utc:{Z}}",
                    "endTime": f"{r.utc_end:{Z}}",
                    "value": r.value,
                }
                for r in rows
            ],
            "pagination": {"total": 7},
        }
    ),
    None,
    HELSINKI,
)
layout(
    "Finnish retailer",
    text(
        "Ajankohta;Kulutus (kWh);Hinta (c/kWh);Lämpötila (°C)",
        lambda r: f"{strftime(r.start, '%-d.%-m.%Y %-H.%M')};{r.comma};4,5;−3,2",
    ),
    "kWh",
    HELSINKI,
    column="Kulutus",
    **LOCAL,
)
layout(
    "Finnish, with weekdays",
    text(
        "Aika;Kulutus kWh",
        lambda r: (
            f"{('ma', 'ti', 'ke', 'to', 'pe', 'la', 'su')[r.start.weekday()]} {strftime(r.start, '%-d.%-m.%Y klo %H')}-{r.start.hour + 1:02};{r.comma}"
        ),
        "Yhteensä;512,3",
    ),
    "kWh",
    HELSINKI,
    **LOCAL,
)
layout(
    "Helen, JSON",
    as_json(
        lambda rows: {
            "series": [
                {"start": f"{r.utc:{Z}}", "stop": f"{r.utc_end:{Z}}", "electricity": r.value} for r in rows
            ],
            "units": {"electricity": "kWh"},
        }
    ),
    "kWh",
    HELSINKI,
)
layout(
    "Green Button, SDG&E",
    text(
        "Name,A CUSTOMER\nMeter Number,05512345\nReading Start,10/26/2024 00:00\nTotal Usage,512.3\nUOM,kWh\nMeter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        lambda r: (
            f'"05512345","{strftime(r.start, "%-m/%-d/%Y")}","{strftime(r.start, "%-I:%M %p")}","15","{r.value}","","{r.value}"'
        ),
    ),
    "kWh",
    "America/Los_Angeles",
    "15min",
    column="Consumption",
    **LOCAL,
)
layout(
    "Green Button, SCE",
    text(
        'Energy Usage Information\n"For location: 1 MAIN ST"\n\nEnergy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality',
        lambda r: f'"{r.start:{ISO}}\u00a0to {r.end:{ISO}}","{r.value}",""',
    ),
    "kWh",
    "America/Los_Angeles",
    **LOCAL,
)
layout(
    "ESB Networks",
    text(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda r: "\n".join(
            f"10000000001,000000000031,{v},Active {way} Interval (kW),{r.end:%d-%m-%Y %H:%M}"
            for way, v in (("Import", r.value), ("Export", 0.0))
        ),
        newest_first=True,
    ),
    "kW",
    "Europe/Dublin",
    "30min",
    column="Active Import Interval (kW)",
    **LOCAL,
)
layout(
    "Enedis",
    text(
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;Grandeur metier;Etape metier;Unite;Pas en minutes\n"
        "30000000000000;Courbe de charge;01/01/2024;31/12/2024;Energie active;Consommation;Comptage Brut;W;\nHorodate;Valeur",
        lambda r: f"{r.end.isoformat()};{r.value}",
    ),
    "W",
    PARIS,
    "30min",
)
layout(
    "Enedis, newer",
    text(
        "Identifiant PRM;Date de début;Date de fin;Grandeur physique;Unité;Horodate;Valeur;Nature;Pas",
        lambda r: (
            f"30000000000001;2024-01-01 00:00:00;2024-12-31 00:00:00;PA;W;{r.end:{ISO}};{r.value};B;PT30M"
        ),
    ),
    "W",
    PARIS,
    "30min",
    label="end",
    **LOCAL,
)
layout(
    "Fluvius",
    text(
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;Volume;Eenheid;Validatiestatus",
        lambda r: "\n".join(
            f'{r.start:%d-%m-%Y;%T};{r.end:%d-%m-%Y;%T};="541448800000000001";1SAG1;Digitale meter;{way};{v};kWh;Gevalideerd'
            for way, v in (("Afname", r.comma), ("Injectie", "0,000"))
        ),
    ),
    "kWh",
    step="15min",
    column="Afname",
    **LOCAL,
)
layout(
    "Eloverblik",
    text(
        "Målepunkt id;Fra dato;Til dato;Mængde;Måleenhed;Kvalitet;Type",
        lambda r: (
            f"571313100000000001;{r.start:%d-%m-%Y %T};{r.end:%d-%m-%Y %T};{r.comma};KWH;Målt;Tidsserier"
        ),
    ),
    "kWh",
    **LOCAL,
)
layout(
    "Elhub",
    text("Fra;Til;KWH 60 Forbruk;Kvalitet", lambda r: f"{r.start:{DE}};{r.end:{DE}};{r.comma};Avlest"),
    "kWh",
    **LOCAL,
)
layout(
    "Datadis",
    lambda rows: (
        "CUPS;Fecha;Hora;Consumo_kWh;Metodo_obtencion\n"
        + "".join(f"ES0021X;{r.start:%d/%m/%Y};{n};{r.comma};R\n" for n, r in numbered(rows))
    ),
    "kWh",
    **LOCAL,
)
layout(
    "Austrian, by the end",
    text("Messzeitpunkt;Verbrauch (kWh);Qualität;", lambda r: f"{r.end:{DE}};{r.comma};G;"),
    "kWh",
    step="15min",
    label="end",
    **LOCAL,
)
layout(
    "end before start",
    text("Ende;Beginn;kWh", lambda r: f"{r.end:{DE}};{r.start:{DE}};{r.comma}"),
    "kWh",
    **LOCAL,
)
layout(
    "end date and end time",
    text("End date,End time,kWh", lambda r: f"{r.end:%F,%R},{r.value}"),
    "kWh",
    **LOCAL,
)
layout(
    "period_end",
    text("period_end,period,pv_estimate_kw", lambda r: f"{r.utc_end:%FT%T}.0000000Z,PT30M,{r.value}"),
    "kW",
    step="30min",
)
layout("INTERVALEND", text("INTERVALENDING,KWH", lambda r: f"{r.end.isoformat()},{r.value}"), "kWh")
layout(
    "Finnish, by the end",
    text("Päättymisaika;kWh", lambda r: f"{r.end.isoformat()};{r.comma}"),
    "kWh",
    HELSINKI,
)
