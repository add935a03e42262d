/* A scenario's text gives a script within the limits, or an error that names the file. */
#include "sim/scenario/script.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *why = NULL;
    g_autoptr(scenario_script) script = script_parse(span_of(data, size), "input", &why);
    if (!script) {
        g_assert(g_str_has_prefix(why, "input:") && g_utf8_validate(why, -1, NULL));
        return 0;
    }
    g_assert(!why && script->metaservers >= 1 && script->duration_ns >= SECONDS(1));
    for (guint i = 0; i < script->events->len; i++) {
        const struct script_event *event = &g_array_index(script->events, struct script_event, i);
        g_assert(event->at_ns < script->duration_ns && event->first <= event->last);
        g_free(script_event_describe(event));
    }
    return 0;
}
