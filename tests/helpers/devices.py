"""Writers of devices' files: each takes counts, the first one's time and the epoch's seconds."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd

AWD_CODES = {2: "81", 5: "C1", 10: "C2", 15: "1", 30: "2", 60: "4", 120: "8", 300: "20"}


def stamps_of(counts, start, epoch):
    return pd.date_range(start, periods=len(counts), freq=f"{epoch}s")


def actilife_header(start, epoch, order="M/d/yyyy", download=""):
    return (
        f"------ Data File Created By ActiGraph GT3X ActiLife v6 date format {order} ------\n"
        f"Start Time {start:%H:%M:%S}\nStart Date {start.month}/{start.day}/{start.year}\n"
        f"Epoch Period (hh:mm:ss) 00:{epoch // 60:02}:{epoch % 60:02}\n"
        f"Download Date {download}\nCurrent Battery Voltage: 4.1     Mode = 1\n{'-' * 50}\n"
    )


def actilife(path, counts, start, epoch):
    path.write_text(actilife_header(start, epoch) + "".join(f"{n},0\n" for n in counts))


def actilife_without_seconds(path, counts, start, epoch):
    stamps = stamps_of(counts, start, epoch).strftime("%Y-%m-%d %H:%M")
    rows = "".join(f"{stamp},{n}\n" for stamp, n in zip(stamps, counts, strict=True))
    path.write_text(f"{actilife_header(start, epoch)}TimeStamp,Axis1\n{rows}")


def agd(path, counts, start, epoch):
    first = int((start - pd.Timestamp("2000-01-01")).total_seconds()) + 730_119 * 86_400
    path.unlink(missing_ok=True)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA synchronous = OFF")
        database.execute("CREATE TABLE data (dataTimestamp INTEGER, axis1 REAL)")
        rows = [((first + k * epoch) * 10**7, n) for k, n in enumerate(counts)]
        database.executemany("INSERT INTO data VALUES (?, ?)", rows)


def awd(path, counts, start, epoch):
    header = ["p", f"{start:%d-%b-%Y}", f"{start:%H:%M:%S}", AWD_CODES[epoch], "50", "L01", "F"]
    lines = [f"{n} , 0.5" + " M" * (n % 3 == 0) for n in counts]
    path.write_bytes("\r\n".join([*header, *lines, ""]).encode())


def biobank(path, counts, start, epoch, end=None, imputed=()):
    end = end or stamps_of(counts, start, epoch)[-1]
    title = f"acceleration (mg) - {start} - {end} - sampleRate = {epoch} seconds"
    rows = "".join(f"{n},{int(k in imputed)}\n" for k, n in enumerate(counts))
    path.write_text(f"{title},imputed\n{rows}")


def oxford(path, counts, start, epoch):
    times = stamps_of(counts, start, epoch).strftime("%Y-%m-%d %H:%M:%S.%f+0000 [Africa/Accra]")
    pd.DataFrame({"time": times, "acc": counts, "sleep": 0.0}).to_csv(path, index=False)


def fitabase(path, counts, start, epoch):
    stamps = stamps_of(counts, start, epoch)
    split = {"Date": stamps.strftime("%Y-%m-%d"), "ActivityMinute": stamps.strftime("%I:%M:%S %p")}
    pd.DataFrame(split | {"Steps": counts}).to_csv(path, index=False)


def paxmin(subject, start, values):
    """Return the minutes of one subject, from that minute of a Saturday."""
    minute = np.arange(len(values))
    day = (start + minute) // 1440 + 1
    return pd.DataFrame(
        {
            "SEQN": subject,
            "PAXDAYM": day.astype(str),
            "PAXDAYWM": ((day + 5) % 7 + 1).astype(str),
            "PAXSSNMP": minute * 4800,
            "PAXTSM": 60,
            "PAXMTSM": np.asarray(values, float),
            "PAXPREDM": "1",
            "PAXLXMM": 2.5,
            "PAXQFM": 0,
            "PAXFLGSM": "",
        }
    )
