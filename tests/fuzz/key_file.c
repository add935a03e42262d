/* What passes for a key file is the same key when it is written and read again. */
#include "host/net/keys.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct keys keys, again;
    if (!keys_parse(span_of(data, size), &keys))
        return 0;
    g_autofree char *line = keys_format(&keys, keys.role);
    g_assert(keys_parse(span_of_text(line), &again));
    g_autofree char *line_again = keys_format(&again, again.role);
    g_assert(g_str_equal(line, line_again));
    g_assert((keys.role == ROLE_NAMED) == (keys.terms.id != 0));
    return 0;
}
