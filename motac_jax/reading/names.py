"""What columns are called in several languages, and how names are compared and listed."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from motac_jax.support.labels import listing


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The lower-case words of a header, without accents or a unit in brackets."""
    name = re.sub(r"(?<=\S)\s*[(\[].*[)\]]", "", name)
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|ID$)", " ", name)
    letters = unicodedata.normalize("NFKD", name.casefold().replace("ł", "l"))
    if not letters.isascii():
        letters = "".join(c for c in letters if not unicodedata.combining(c))
    return tuple(re.findall(r"[^\W_]+", letters))


def key(name: str) -> str:
    """A header with its case, accents, spacing and punctuation taken away."""
    return "".join(words(name))


def keys(names: str) -> frozenset[str]:
    """The `key` of each of some names that are separated by spaces."""
    return frozenset(map(key, names.split()))


LON = keys(
    "lon long lng longitude longitud longitudine länge längengrad lengtegraad długość boylam "
    "долгота 经度 経度 경도"
)
LAT = keys(
    "lat latitude latitud latitudine breite breitengrad breedtegraad szerokość enlem "
    "широта 纬度 緯度 위도"
)
X = keys("x xcoord xcoordinate coordx easting east rechtswert ostwert utmx")
Y = keys("y ycoord ycoordinate coordy northing north hochwert nordwert utmy")
DATE = keys(
    "date datetime timestamp day dt ts t when occurred fecha fechahora data datahora dataora datum "
    "zeitpunkt zeitstempel dateheure horodatage dato tarih дата 日期 日付 日時 날짜"
)
CLOCK = keys(
    "time timeofday tm hhmm hrmn hora horario heure zeit uhrzeit ora orario tijd tid czas "
    "godzina saat время 时间 時間 時刻 시간"
)
PARTS = {
    "year": keys("year yr yyyy año any année an jahr anno jaar rok год 年"),
    "month": keys("month mo mon mes mois monat mese maand miesiąc месяц 月"),
    "day": keys("day dd dy dayofmonth día jour tag giorno dag dzień день 日"),
    "hour": keys("hour hr hh hora heure stunde ora uur godzina час 时 時"),
    "minute": keys("minute min minuto minuut minuta минута 分"),
    "second": keys("second sec segundo seconde sekunde secondo секунда 秒"),
}
MAGNITUDE = keys("mag magnitude magnitud magnitudo магнитуда 震级")
WEEK = keys("week semana setmana semaine woche settimana vecka uke tydzień неделя 周 週")
PERIOD = DATE | keys("period periodo periode timeperiod time zeitraum refdate")
COUNT = keys(
    "count counts n nevents events cases anzahl cantidad quantidade casos cas fälle casi value"
)
POPULATION = keys("population pop inhabitants einwohner población população popolazione inwoners")
PLACE = keys(
    "area district region location place county state province municipality borough ward beat "
    "zone city country município distrito bezirk kreis landkreis bundesland département commune"
)
CELL = keys("cell cellid")
AREA = keys("area areaid areaname areacode")

# Words that tell the time of the event from the times of its paperwork.
OCCURRENCE = keys(
    "occ occur occurred occurrence incident event crash accident collision offense offence origin "
    "start begin from"
)
FILING = keys("created creation entered report reported rpt rptd")
FOLLOW_UP = keys(
    "update updated modified edited changed close closed closing closure end to due deadline "
    "target status resolved resolution completed completion cleared approved expiry expiration "
    "load loaded published export exported extract extracted"
)
REPORT = keys(
    "report reported reporting rpt rptd reportdate reporteddate datereported reportdatetime "
    "notification notified notificationdate notific notificação notificación notifica declaration "
    "signalement denuncia segnalazione meldedatum meldung meldingsdatum anzeigedatum zgłoszenia"
)
PAPERWORK = FILING | FOLLOW_UP
# Words of dates that come before an event and are not its own.
BACKGROUND = keys("birth birthdate dob born nacimiento nascimento naissance geburtsdatum")
IDENTIFIER = keys(
    "id uid uuid guid key code codi código cod no nr num number número nummer ref reference index "
    "case ticket protocolo folio expedient expediente aktenzeichen"
)

_LETTER = re.compile(r"[^\W\d_]")
_KINDS = (LON | X, LAT | Y, DATE | CLOCK | WEEK | PARTS["year"] | PARTS["month"], CELL | PLACE)


def is_timely(name: str) -> bool:
    """Whether a name says anything of time."""
    found, joined = set(words(name)), key(name)
    known = DATE | CLOCK | PARTS["month"]
    timely = joined in known or found & (known - {"t"} | {"at", "on", "week"})
    return bool(timely or re.search("date|time|datum|zeit|yearmonth", joined))


def header_score(row: Iterable[str | None], wanted: Iterable[str] = ()) -> int:
    """How many kinds of column a row names, a cell counting once; `wanted` are the user's names."""
    kinds = [*_KINDS, *({key(part)} for name in wanted for part in name.split(","))]
    texts = [words(cell[:60]) for cell in row if cell and _LETTER.search(cell)]
    cells = [{"".join(found), *found} for found in texts]
    named = sum(any(cell & kind for cell in cells) for kind in kinds)
    return min(named, sum(any(cell & kind for kind in kinds) for cell in cells))


def distinct(header: Iterable[str | None]) -> list[str]:
    """Trimmed names; a blank one becomes `column 3` and a repeated one `name (2)`."""
    names: dict[str, None] = {}  # polars would take a name like ^a$ or * for a pattern
    for position, cell in enumerate(header, 1):
        name = base = " ".join((cell or "").split()).lstrip("^*") or f"column {position}"
        copy = 1
        while name in names:
            copy += 1
            name = f"{base} ({copy})"
        names[name] = None
    return list(names)


def file_listing(files: Iterable[str]) -> str:
    """A `listing` of file names, which are of no use if cut short."""
    return listing(files, 6, 200)
