/* The kinds of value that rfs.conf and the command lines share: sizes, times and addresses. */
#include <arpa/inet.h>
#include <errno.h>

#include "base/config/conf.h"

#define FRACTION_DIGITS_MAX 9
#define HOST_BYTES_MAX 253

struct unit {
    const char *names; /* in lower case, each between bars */
    uint64_t scale;
};

static const struct unit size_units[] = {
    {"||b|byte|bytes|", 1},  {"|k|kib|", KIB},           {"|m|mib|", MIB},
    {"|g|gib|", GIB},        {"|t|tib|", GIB *KIB},      {"|p|pib|", GIB *MIB},
    {"|kb|", 1000},          {"|mb|", 1000000},          {"|gb|", 1000000000},
    {"|tb|", 1000000000000}, {"|pb|", 1000000000000000}, {0},
};

static const struct unit time_units[] = {
    {"|us|", MICROSECONDS(1)},
    {"|ms|msec|millisecond|milliseconds|", MILLISECONDS(1)},
    {"||s|sec|secs|second|seconds|", SECONDS(1)},
    {"|m|min|mins|minute|minutes|", SECONDS(60)},
    {"|h|hr|hour|hours|", SECONDS(3600)},
    {"|d|day|days|", SECONDS(24) * 3600},
    {"|w|week|weeks|", SECONDS(7) * 24 * 3600},
    {0},
};

static uint64_t scale_of(const char *name, const struct unit *units)
{
    g_autofree char *lower = g_strstrip(g_ascii_strdown(name, -1));
    g_autofree char *barred = g_strconcat("|", lower, "|", NULL);
    for (; units->names && !strchr(lower, '|'); units++)
        if (strstr(units->names, barred))
            return units->scale;
    return 0;
}

static int parse_quantity(const char *text, const struct unit *units, uint64_t *out)
{
    uint64_t whole = 0, fraction = 0, divisor = 1;
    const char *at = text;
    for (; g_ascii_isdigit(*at); at++)
        if (__builtin_mul_overflow(whole, 10, &whole) ||
            __builtin_add_overflow(whole, *at - '0', &whole))
            return -EINVAL;
    if (*at == '.' && g_ascii_isdigit(at[1])) {
        at++;
        for (int digits = 0; digits < FRACTION_DIGITS_MAX && g_ascii_isdigit(*at); digits++) {
            fraction = fraction * 10 + (uint64_t)(*at++ - '0');
            divisor *= 10;
        }
    }
    uint64_t scale = scale_of(at, units);
    /* "4.096" bytes is a thousands separator, and not four. */
    if (at == text || !scale || (scale == 1 && divisor > 1))
        return -EINVAL;

    uint64_t part = scale / divisor * fraction + scale % divisor * fraction / divisor;
    if (__builtin_mul_overflow(whole, scale, &whole) || __builtin_add_overflow(whole, part, &whole))
        return -EINVAL;
    *out = whole;
    return 0;
}

int conf_parse_size(const char *text, uint64_t *bytes)
{
    return parse_quantity(text, size_units, bytes);
}

int conf_parse_duration(const char *text, uint64_t *duration_ns)
{
    return parse_quantity(text, time_units, duration_ns);
}

static bool is_ip(int family, const char *host)
{
    struct in6_addr parsed;
    return inet_pton(family, host, &parsed) == 1;
}

static bool is_name_or_ipv4(const char *host)
{
    size_t length = strlen(host);
    if (strspn(host, G_CSET_DIGITS ".") == length)
        return is_ip(AF_INET, host);
    return length <= HOST_BYTES_MAX &&
           strspn(host, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS ".-_") == length;
}

int conf_parse_address(const char *text, char **host, uint16_t *port)
{
    const char *colon = strrchr(text, ':');
    guint64 number;
    if (!colon || !g_ascii_string_to_unsigned(colon + 1, 10, 1, UINT16_MAX, &number, NULL))
        return -EINVAL;

    size_t length = colon - text;
    bool bracketed = length >= 2 && text[0] == '[' && colon[-1] == ']';
    g_autofree char *name = bracketed ? g_strndup(text + 1, length - 2) : g_strndup(text, length);
    if (bracketed ? !is_ip(AF_INET6, name) : !is_name_or_ipv4(name))
        return -EINVAL;
    if (host)
        *host = g_steal_pointer(&name);
    *port = (uint16_t)number;
    return 0;
}

char *conf_complete_address(const char *text, uint16_t usual_port)
{
    g_autofree char *lower = g_ascii_strdown(text, -1);
    uint16_t port;
    if (conf_parse_address(lower, NULL, &port) == 0) {
        *strrchr(lower, ':') = '\0';
        return g_strdup_printf("%s:%u", lower, port);
    }
    g_autofree char *whole =
        g_strdup_printf(is_ip(AF_INET6, lower) ? "[%s]:%u" : "%s:%u", lower, usual_port);
    return conf_parse_address(whole, NULL, &port) == 0 ? g_steal_pointer(&whole) : NULL;
}

enum host_kind conf_host_kind(const char *address)
{
    g_autofree char *host = NULL;
    uint16_t port;
    struct in_addr v4;
    struct in6_addr v6;
    if (conf_parse_address(address, &host, &port) != 0)
        return HOST_NAME;
    if (inet_pton(AF_INET, host, &v4) == 1) {
        if (v4.s_addr == INADDR_ANY)
            return HOST_WILDCARD;
        return ntohl(v4.s_addr) >> 24 == IN_LOOPBACKNET ? HOST_LOOPBACK : HOST_NUMERIC;
    }
    if (inet_pton(AF_INET6, host, &v6) == 1) {
        if (IN6_IS_ADDR_UNSPECIFIED(&v6))
            return HOST_WILDCARD;
        return IN6_IS_ADDR_LOOPBACK(&v6) ? HOST_LOOPBACK : HOST_NUMERIC;
    }
    return g_ascii_strcasecmp(host, "localhost") == 0 ? HOST_LOOPBACK : HOST_NAME;
}
