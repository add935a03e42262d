/* Any bytes split into names, and the slashes between them do not change where a fetch goes. */
#include "client/path/resolve.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct span path = span_of(data, size), rest = path;
    if (path_check(path))
        return 0;
    g_autoptr(GString) plain = g_string_new(NULL);
    for (struct span name; (name = path_take_name(&rest)).size;) {
        g_assert(!memchr(name.data, '/', name.size));
        g_string_append_len(g_string_append_c(plain, '/'), (const char *)name.data,
                            (gssize)name.size);
    }
    g_assert(!rest.size);
    uint64_t hash = path_directory_hash(path, false);
    g_assert(hash == path_directory_hash(span_of_text(plain->str), false));
    g_assert(path_home(hash, 2) < 2);
    return 0;
}
