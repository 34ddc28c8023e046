"""Layouts of electricity markets and price APIs."""
# ruff: noqa: E501

from tests.sim.readers.layouts.writers import (
    DE,
    ISO,
    LOCAL,
    LONDON,
    NEW_YORK,
    Z,
    as_json,
    layout,
    ms,
    numbered,
    repeated_hour_letter,
    strftime,
    text,
)

layout(
    "ENTSO-E, UTC",
    text(
        '"MTU (UTC)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"',
        lambda r: f'"{r.utc:{DE}} - {r.utc_end:{DE}}","{r.value}","EUR"',
    ),
    "EUR/MWh",
)
layout(
    "ENTSO-E, two auctions",
    text(
        '"MTU (UTC)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Period (UTC)","Intraday Price (EUR/MWh)"',
        lambda r: "\n".join(
            f'"{r.utc:%d/%m/%Y %H:%M:%S} - {r.utc_end:%d/%m/%Y %H:%M:%S}","BZN|DE-LU","Sequence {n}","{r.value * n}","",""'
            for n in (1, 2)
        ),
    ),
    "EUR/MWh",
    column="Sequence 1",
)
layout(
    "ENTSO-E, load",
    text(
        '"Time (CET/CEST)","Day-ahead Total Load Forecast [MW] - BZN|FI","Actual Total Load [MW] - BZN|FI"',
        lambda r: (
            f'"{r.start:{DE}} - {r.start.tz_localize(None) + (r.end - r.start):{DE}}","9000","{r.value}"'
        ),
    ),
    "MW",
    column="Actual Total Load",
)
layout(
    "ENTSO-E, file library",
    text(
        "DateTime(UTC)\tResolutionCode\tAreaCode\tAreaDisplayName\tAreaTypeCode\tMapCode\tContractType\tSequence\tPrice[Currency/MWh]\tCurrency\tUpdateTime(UTC)",
        lambda r: "\n".join(
            f"{r.utc:{ISO}}\tPT60M\t10Y{a}-1--------U\t{a}\tBZN\t{a}\tDay-ahead\t\t{v}\tEUR\t2024-11-02 13:01:11"
            for a, v in (("EE", 1.5), ("FI", r.value))
        ),
    ),
    "currency/MWh",
    column="FI",
)
layout("entsoe-py", text(",0", lambda r: f"{r.start},{r.value}"), None)
layout(
    "Nord Pool, portal",
    text(
        "Delivery Start (CET);Delivery End (CET);FI Price (EUR);SE3 Price (EUR)",
        lambda r: f"{r.start:{DE}:%S};{r.end:{DE}:%S};{r.value};3.5",
    ),
    "EUR/MWh",
    step="15min",
    column="FI",
)
layout(
    "Nord Pool, JSON",
    as_json(
        lambda rows: {
            "deliveryDateCET": "2024-10-27",
            "version": 3,
            "deliveryAreas": ["FI", "EE"],
            "currency": "EUR",
            "multiAreaEntries": [
                {
                    "deliveryStart": f"{r.utc:{Z}}",
                    "deliveryEnd": f"{r.utc_end:{Z}}",
                    "entryPerArea": {"FI": r.value, "EE": 2.5},
                }
                for r in rows
            ],
            "blockPriceAggregates": [
                {
                    "blockName": "Peak",
                    "deliveryStart": "2024-10-27T07:00:00Z",
                    "deliveryEnd": "2024-10-27T19:00:00Z",
                    "averagePricePerArea": {"FI": {"average": 3}},
                }
            ],
        }
    ),
    "currency/MWh",
    column="FI",
)
layout(
    "SMARD, English",
    text(
        "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions;France [€/MWh] Original resolutions",
        lambda r: (
            f"{strftime(r.start, '%b %-d, %Y %-I:%M %p')};{strftime(r.end, '%b %-d, %Y %-I:%M %p')};{r.value};-"
        ),
    ),
    "EUR/MWh",
    column="Germany",
)
layout(
    "SMARD, older",
    text(
        "Datum;Anfang;Ende;Deutschland/Luxemburg [€/MWh] Originalauflösungen",
        lambda r: f"{r.start:%d.%m.%Y;%H:%M};{r.end:%H:%M};{r.comma}",
    ),
    "EUR/MWh",
)
layout(
    "SMARD, JSON",
    as_json(
        lambda rows: {
            "meta_data": {"version": 1, "created": 1730000000000},
            "series": [[ms(r.start), r.value] for r in rows],
        }
    ),
    None,
)
layout(
    "Energinet",
    text(
        "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR",
        lambda r: "\n".join(
            f"{r.utc:%F %R};{r.start:%F %R};{a};14,950000;{v}" for a, v in (("DK1", "2,01"), ("DK2", r.comma))
        ),
        newest_first=True,
    ),
    "EUR/MWh",
    column="DK2: SpotPriceEUR",
)
layout(
    "Energinet, JSON",
    as_json(
        lambda rows: {
            "total": len(rows),
            "dataset": "DayAheadPrices",
            "records": [
                {
                    "TimeUTC": f"{r.utc:%FT%T}",
                    "TimeDK": f"{r.start:%FT%T}",
                    "PriceArea": "DK1",
                    "DayAheadPriceEUR": r.value,
                    "DayAheadPriceDKK": 7.5,
                }
                for r in rows[::-1]
            ],
        }
    ),
    "EUR/MWh",
    step="15min",
    column="DayAheadPriceEUR",
)
layout(
    "aWATTar",
    as_json(
        lambda rows: {
            "object": "list",
            "data": [
                {
                    "start_timestamp": ms(r.start),
                    "end_timestamp": ms(r.end),
                    "marketprice": r.value,
                    "unit": "Eur/MWh",
                }
                for r in rows
            ],
            "url": "/at/v1/marketdata",
        }
    ),
    "EUR/MWh",
)
layout(
    "Tibber, prices",
    as_json(
        lambda rows: {
            "data": {
                "viewer": {
                    "homes": [
                        {
                            "currentSubscription": {
                                "priceInfo": {
                                    "current": {"total": 0.3, "startsAt": rows[0].iso},
                                    **{
                                        day: [
                                            {
                                                "total": r.value,
                                                "energy": 0.1,
                                                "tax": 0.2,
                                                "startsAt": r.start.isoformat(timespec="milliseconds"),
                                            }
                                            for r in part
                                        ]
                                        for day, part in (("today", rows[:24]), ("tomorrow", rows[24:]))
                                    },
                                }
                            }
                        }
                    ]
                }
            }
        }
    ),
    None,
    column="total",
)
layout(
    "Tibber, consumption",
    as_json(
        lambda rows: {
            "data": {
                "viewer": {
                    "homes": [
                        {
                            "consumption": {
                                "nodes": [
                                    {
                                        "from": r.iso,
                                        "to": r.end.isoformat(),
                                        "cost": 1.2,
                                        "unitPrice": 0.4,
                                        "consumption": r.value,
                                        "consumptionUnit": "kWh",
                                    }
                                    for r in rows
                                ]
                            }
                        }
                    ]
                }
            }
        }
    ),
    "kWh",
    column="consumption",
)
layout(
    "Octopus, rates",
    as_json(
        lambda rows: {
            "count": len(rows),
            "next": None,
            "results": [
                {
                    "value_exc_vat": 1.5,
                    "value_inc_vat": r.value,
                    "valid_from": f"{r.utc:{Z}}",
                    "valid_to": f"{r.utc_end:{Z}}",
                    "payment_method": None,
                }
                for r in rows[::-1]
            ],
        }
    ),
    "p/kWh",
    LONDON,
    "30min",
    column="value_inc_vat",
)
layout(
    "Energy-Charts",
    text(
        'Date (GMT+1),Day Ahead Auction (DE-LU)\n,"Price (EUR/MWh, EUR/tCO2)"',
        lambda r: f"{r.start.isoformat(timespec='minutes')},{r.value}",
    ),
    "EUR/MWh",
)
layout(
    "Energy-Charts, JSON",
    as_json(
        lambda rows: {
            "license_info": "CC BY 4.0",
            "unix_seconds": [ms(r.start) // 1000 for r in rows],
            "price": [r.value for r in rows],
            "unit": "EUR / MWh",
            "deprecated": False,
        }
    ),
    "EUR/MWh",
)
layout(
    "Ember",
    text(
        "Country,ISO3 Code,Datetime (UTC),Datetime (Local),Price (EUR/MWhe)",
        lambda r: f"Germany,DEU,{r.utc:{ISO}},{r.start:{ISO}},{r.value}",
    ),
    "EUR/MWh",
)
layout(
    "Elering",
    text(
        '"Ajatempel (UTC)";"Kuupäev (Eesti aeg)";"NPS Eesti"',
        lambda r: f'"{ms(r.start) // 1000}";"{r.start:{DE}}";"{r.comma}"',
    ),
    None,
    "Europe/Tallinn",
)
layout(
    "elprisetjustnu",
    as_json(
        lambda rows: [
            {
                "SEK_per_kWh": r.value,
                "EUR_per_kWh": 0.1,
                "EXR": 11.4,
                "time_start": r.iso,
                "time_end": r.end.isoformat(),
            }
            for r in rows
        ]
    ),
    "SEK/kWh",
    column="SEK_per_kWh",
)
layout(
    "Netztransparenz",
    text(
        "Datum;von;Zeitzone von;bis;Zeitzone bis;Spotmarktpreis in ct/kWh",
        lambda r: f"{r.utc:%d.%m.%Y;%H:%M};UTC;{r.utc_end:%H:%M};UTC;{r.comma}",
    ),
    "ct/kWh",
)
layout(
    "APG",
    text(
        "Zeit von [CET/CEST];Zeit bis [CET/CEST];Preis [EUR/MWh]",
        lambda r: (
            f"{r.start:%d.%m.%Y} {r.start.hour:0{2 - len(repeated_hour_letter(r))}}{repeated_hour_letter(r)}:00:00;{r.end:{DE}}:00;{r.comma}"
        ),
    ),
    "EUR/MWh",
)
layout(
    "GME",
    lambda rows: "Data;Ora;PUN\n" + "".join(f"{r.start:%Y%m%d};{n};{r.comma}\n" for n, r in numbered(rows)),
    None,
    **LOCAL,
)
layout(
    "Elexon",
    lambda rows: (
        "SettlementDate,SettlementPeriod,Price (£/MWh)\n"
        + "".join(f"{r.start:%d/%m/%Y},{n},{r.value}\n" for n, r in numbered(rows))
    ),
    "GBP/MWh",
    LONDON,
    "30min",
    **LOCAL,
)
layout(
    "AEMO",
    text(
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
        lambda r: f"NSW1,{r.end:%Y/%m/%d %H:%M:%S},7000.5,{r.value},TRADE",
    ),
    "AUD/MWh",
    "Australia/Brisbane",
    "30min",
    column="RRP",
)
layout(
    "PJM",
    text(
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,total_lmp_da",
        lambda r: (
            f"{strftime(r.utc, '%-m/%-d/%Y %-I:%M:%S %p')},{strftime(r.start, '%-m/%-d/%Y %-I:%M:%S %p')},1,PJM-RTO,{r.value}"
        ),
    ),
    None,
    NEW_YORK,
)
layout(
    "CAISO",
    text(
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,NODE,LMP_TYPE,PRC",
        lambda r: (
            f"{r.utc:%FT%T}-00:00,{r.utc_end:%FT%T}-00:00,{r.start:%F},{r.start.hour + 1},TH_NP15,LMP,{r.value}"
        ),
    ),
    None,
    "America/Los_Angeles",
    column="PRC",
)
layout(
    "ERCOT",
    text(
        "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price",
        lambda r: (
            f"{r.start:%m/%d/%Y},{r.start.hour + 1:02}:00,{'Y' if repeated_hour_letter(r) == 'B' else 'N'},HB_NORTH,{r.value}"
        ),
    ),
    None,
    "America/Chicago",
    **LOCAL,
)
layout(
    "a zone for each row",
    text("Time Stamp,Time Zone,Name,Load", lambda r: f"{r.start:%m/%d/%Y %T,%Z},CAPITL,{r.value}"),
    None,
    NEW_YORK,
)
layout(
    "Electricity Maps",
    text(
        "Datetime (UTC),Country,Zone Id,Carbon Intensity gCO₂eq/kWh (direct),Carbon Intensity gCO₂eq/kWh (LCA)",
        lambda r: f"{r.utc:{ISO}},Germany,DE,{r.value},400",
    ),
    "g/kWh",
    column="Carbon Intensity gCO₂eq/kWh (direct)",
)
