# `Details` holds the fields that few events have, and that so have no place in a fixed-size record:
# a stop's trigger, an order's children, and fields that the schema does not know. In memory it is a
# header followed by its texts.

cdef enum:  # the texts, in the order in which they follow
    CONDITION = 0  # empty for "N/A"
    CHILDREN = 1  # JSON; empty for none
    # These hold JSON members, each after a comma.
    UNKNOWN_IN_ORDER = 2  # in a diff, those in its `new` or `update`
    UNKNOWN_IN_EVENT = 3
    UNKNOWN_IN_PART = 4  # in a status's `builder`, or a diff's `raw_book_diff`
    ORDER_TEXTS = 3  # the first three belong to the order, and go with it into the table
    TEXTS = 5

cdef struct Details:
    wide trigger_px
    uint32_t[TEXTS] sizes

cdef Details NO_DETAILS
memset(&NO_DETAILS, 0, sizeof(Details))


cdef inline const char *text_start(const Details *details, int text) noexcept:
    """Returns a pointer to one of the texts that follow a `Details` header."""
    cdef const char *start = <const char *>(details + 1)
    cdef int earlier
    for earlier in range(text):
        start += details.sizes[earlier]
    return start


cdef inline Py_ssize_t details_size(const Details *details, int texts) noexcept:
    """Returns the size in bytes of a `Details` header together with its first `texts` texts."""
    return text_start(details, texts) - <const char *>details


cdef inline bytes text_of(const Details *details, int text):
    return PyBytes_FromStringAndSize(text_start(details, text), details.sizes[text])


cdef inline char *write_detail(char *out, const Details *details, int text) noexcept:
    memcpy(out, text_start(details, text), details.sizes[text])
    return out + details.sizes[text]


cdef inline bytes order_details(const Details *details):
    """Copies the part of an event's `Details` that belongs to its order. Returns None if empty."""
    cdef Py_ssize_t size = details_size(details, ORDER_TEXTS)
    if size == sizeof(Details) and not details.trigger_px:
        return None
    cdef bytes copy = PyBytes_FromStringAndSize(NULL, size)
    cdef Details *header = <Details *>memcpy(<char *>copy, details, size)
    header.sizes[UNKNOWN_IN_EVENT] = header.sizes[UNKNOWN_IN_PART] = 0
    return copy


cdef bytes details_of(trigger_px, bytes condition, bytes children, bytes unknown):
    """Packs an order's trigger, children and unknown fields into the bytes of a `Details`."""
    cdef Details header = NO_DETAILS
    header.trigger_px = to_wide(trigger_px)
    header.sizes[CONDITION], header.sizes[CHILDREN] = len(condition), len(children)
    header.sizes[UNKNOWN_IN_ORDER] = len(unknown)
    return (<char *>&header)[:sizeof(Details)] + condition + children + unknown
