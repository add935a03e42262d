#include "cli/web/gate.h"

#include "base/config/conf.h"

char *address_split(const char *text, int *port)
{
    const char *colon = strrchr(text, ':');
    bool only_port = *text && strspn(text, G_CSET_DIGITS) == strlen(text);
    bool has_port = colon && (colon == strchr(text, ':') || colon[-1] == ']');
    guint64 number = 0;
    if (only_port || has_port) {
        if (!g_ascii_string_to_unsigned(only_port ? text : colon + 1, 10, 0, UINT16_MAX, &number,
                                        NULL))
            return NULL;
        *port = (int)number;
    }
    size_t length = only_port ? 0 : has_port ? (size_t)(colon - text) : strlen(text);
    if (length > 2 && text[0] == '[' && text[length - 1] == ']')
        return g_strndup(text + 1, length - 2);
    return length ? g_strndup(text, length) : g_strdup(has_port ? "0.0.0.0" : "127.0.0.1");
}

bool address_is_loopback(const char *host)
{
    g_autofree char *lower = g_ascii_strdown(host, -1);
    g_autofree char *with_port = g_strconcat(lower, ":80", NULL);
    return conf_host_kind(lower) == HOST_LOOPBACK || conf_host_kind(with_port) == HOST_LOOPBACK;
}
