/* Any text is a configuration or a complaint, and a configuration can be edited. */
#include "base/config/conf.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *why = NULL;
    g_autoptr(conf_file) conf = conf_parse(span_of(data, size), "f", &why);
    g_assert(!conf != !why);
    if (!conf)
        return 0;

    struct conf_change change = {.key = "copies", .value = "5"};
    g_autofree char *edited = conf_edit(span_of(data, size), "f", &change, &why);
    g_autoptr(conf_file) again = conf_parse(span_of_text(edited), "f", &why);
    g_assert(again && again->config.copies == 5 && again->daemons->len == conf->daemons->len);
    return 0;
}
