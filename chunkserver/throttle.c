#include "chunkserver/parts.h"

#define NAP_NS MILLISECONDS(250)

uint64_t live_setting(const struct chunkserver *server, const char *key, uint64_t configured)
{
    const struct map *map = router_map(server->router);
    const char *text = map ? map_setting(map, key) : NULL;
    guint64 value;
    return text && g_ascii_string_to_unsigned(text, 10, 0, UINT64_MAX, &value, NULL) ? value
                                                                                     : configured;
}

int throttle_take(struct throttle *throttle, uint64_t bytes)
{
    struct env *env = throttle->server->env;
    for (;;) {
        uint64_t rate = live_setting(throttle->server, throttle->setting, throttle->configured);
        double per_ns = (double)rate / SECONDS(1);
        double paid_bytes = per_ns * (double)(env_now(env) - throttle->paid_ns);
        throttle->debt_bytes = rate ? MAX(throttle->debt_bytes - paid_bytes, 0) : 0;
        throttle->paid_ns = env_now(env);
        if (throttle->debt_bytes < 1) {
            throttle->debt_bytes = (double)bytes;
            return 0;
        }
        int error = fiber_sleep(env, (uint64_t)MIN(throttle->debt_bytes / per_ns, NAP_NS) + 1);
        if (error)
            return error;
    }
}
