"""What a column's name suggests. Only a name that is known as a whole gives a column its role."""

import enum
import functools
import re
import unicodedata
from dataclasses import dataclass


class Meaning(enum.Enum):
    """In order of precedence: "unit price" is a price, and "order date" a date."""

    DATE = """date datum fecha data ds timestamp datetime time day week month year period weekday dow created dt
        dayofweek tag woche kw monat jahr semaine mois jour annee semana mes dia ano yearmonth yearweek isoweek
        quarter hour uhrzeit 日期 日付 날짜 дата"""
    PRICE = "price prices preis prix precio preco prezzo prijs msrp mrp rrp unitprice 价格 単価 цена"
    MONEY = """revenue turnover umsatz erlos ca ingresos importe montant betrag omzet cost costs cogs profit margin tax
        vat mwst tva subtotal gross income spent spend paid tip fee fees shipping usd eur gbp chf dollars euro
        金额 金額 выручка сумма"""
    FEATURE = """promo promos promotion promotions onpromotion promoted discount discounts rabatt aktion offer campaign
        holiday holidays isholiday stateholiday schoolholiday feiertag ferien festivo ferie event events snap
        markdown featured display coupon weekend payday open closed"""
    OBSERVED = """temperature temp temperatur weather wetter rain rainfall precipitation snow wind windspeed humidity
        sunshine clouds cloud tmax tmin niederschlag customers visitors footfall traffic guests kunden transactions
        orders cpi unemployment fuel stock inventory onhand instock stockout oos available availability returned
        returns waste wasted forecast budget rating age"""
    QUANTITY = """quantity quantities qty units sold demand pieces pcs count volume menge anzahl absatz stuck quantite
        qte cantidad unidades quantidade quantita aantal antal ilosc unitssold unitsales 数量 销量 수량 количество"""
    ATTRIBUTE = """payment pay tender zahlart zahlungsart paiement pago card cash cashier staff employee server clerk
        customer client kunde member gender currency status note notes comment comments remark remarks channel daypart
        register till"""
    GROUP = "category categories cat family department dept group class brand type line kategorie warengruppe familia"
    STORE = """store stores shop branch site warehouse location outlet filiale laden standort magasin tienda loja
        sucursal negozio depot restaurant market 门店 店舗 магазин"""
    LINE_ID = """receipt invoice order transaction txn trans ticket bill basket bon beleg rechnung facture factura check
        document row index unnamed"""
    PRODUCT = """unique sku plu ean upc gtin barcode stockcode product item lineitem article artikel produkt produit
        producto produto articulo articolo material series variable description bezeichnung designation dish
        商品 产品 品名 상품 товар"""
    AMOUNT = "sales sale y value target amount total net ventes ventas vendas verkauf verkoop number"
    LABEL = "code name id key"


_WORDS = {word: meaning for meaning in Meaning for word in meaning.value.split()}
_FILLER = """is of the per in on at and no nr nbr num avg average mean max min daily weekly monthly c f mm flag unit
    public school bank state national start end ending beginning selling sell retail list method mode pct percent de"""


@dataclass(frozen=True)
class Hint:
    meaning: Meaning | None
    words: tuple[str, ...]
    is_plain: bool  # the name has no other words, so it is no product's: "Max temp", but not "Holiday cake"


def _split(word: str) -> list[str]:
    """QUANTITYSHIPPED as two words, if it is made of just a known word and a participle, or of two known ones."""
    for cut in range(3, len(word) - 2) if word not in _WORDS else ():
        first, second = word[:cut], word[cut:]
        is_quantity = Meaning.QUANTITY in (_WORDS.get(first), _WORDS.get(second))
        if is_quantity and all(word in _WORDS or (word.endswith("ed") and len(word) > 5) for word in (first, second)):
            return [first, second]
    return [word]


@functools.lru_cache(maxsize=4096)
def hint(name: str) -> Hint:
    if qualified := re.fullmatch(r"[^\[]*\w\[([^]]{4,})\]", name):  # Power BI writes Table[Column]
        return hint(qualified[1])
    table, _, field = name.partition("/")  # and an order's export writes Order Lines/Quantity
    if field and hint(table).meaning is Meaning.LINE_ID and hint(field).is_plain:
        return hint(field)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    text = re.sub(r"[$€£¥]", " usd ", text).casefold()
    text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text)))
    words = re.findall(r"[^\W\d_]+", text)
    if "".join(words) in _WORDS:
        words = ["".join(words)]
    words = [part for word in words for part in _split(word)]
    # German and database names run words together: Artikelnummer, storeid.
    stems = (re.sub(r"(id|nummer|number|name|code|nbr|nr|no)$", "", word) for word in words)
    words = [stem if word not in _WORDS and stem in _WORDS else word for word, stem in zip(words, stems)]
    meant = {_WORDS[word] for word in words if word in _WORDS}
    if len(meant) > 1 and not meant & {Meaning.PRODUCT, Meaning.LINE_ID, Meaning.MONEY} and "date" not in words:
        meant.discard(Meaning.DATE)  # "sales per day", "holiday week"
    if Meaning.AMOUNT in meant and {"sales", "amount", "total"} & set(words) and not {"number", "y"} & set(words):
        meant -= {Meaning.PRODUCT, Meaning.STORE, Meaning.LINE_ID, Meaning.GROUP}  # "item sales", "line total"
    if Meaning.PRODUCT in meant:
        meant -= {Meaning.LINE_ID} | ({Meaning.GROUP} if {"line", "item"} <= set(words) else set())
    meaning = next((kind for kind in Meaning if kind in meant), None)
    return Hint(meaning, tuple(words), meaning is not None and all(w in _WORDS or w in _FILLER.split() for w in words))


def rank(name: str, meaning: Meaning) -> int:
    """How early in its list the name's word is. Among columns of one meaning, the earliest is preferred."""
    listed = meaning.value.split()
    words = hint(name).words
    is_code = bool(re.search(r"(?i)(id|code|number|nbr|no|nr)\W*$", name))
    return 2 * min((listed.index(word) for word in words if word in listed), default=len(listed)) - is_code
