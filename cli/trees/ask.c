#include "cli/trees/ask.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "base/config/conf.h"

int ask_open(const char *path)
{
    struct stat inode;
    if (stat(path, &inode) == 0 && !S_ISREG(inode.st_mode) && !S_ISDIR(inode.st_mode))
        return -ENXIO; /* a device would get the ioctl itself */
    return result_of(open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
}

int ask(const char *path, const Pb__ControlRequest *request, Pb__ControlReply **out)
{
    g_auto(descriptor) fd = ask_open(path);
    return fd < 0 ? fd : control_call(fd, request, out);
}

static const char *explanation(int error)
{
    switch (error) {
    case -ENOTTY:
        return "it is not on a mount of RFS";
    case -ENXIO:
        return "it is neither a file nor a directory";
    case -ENOTBLK:
        return "it is not the root of a tree; `rfs tree create` makes it one";
    case -EOPNOTSUPP:
        return "that cannot be done within a snapshot or a transaction";
    default:
        return error_text(error);
    }
}

int ask_outcome(const char *action, const char *path, int error)
{
    return error ? cli_fail("cannot %s %s: %s", action, printable(path), explanation(error))
                 : EXIT_SUCCESS;
}

int ask_owner_outcome(const char *action, const char *path, int error)
{
    if (error != -EPERM)
        return ask_outcome(action, path, error);
    return cli_fail("cannot %s %s: %s; ask its owner, or root with CAP_FOWNER", action,
                    printable(path), g_strerror(EPERM));
}

GPtrArray *ask_usage(const char *path, int *error)
{
    g_autoptr(GPtrArray) accounts = g_ptr_array_new_with_free_func(message_free);
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__USAGE);
    for (bool more = true; more; request.skip = accounts->len) {
        autofree_message(Pb__ControlReply) reply = NULL;
        if ((*error = ask(path, &request, &reply)))
            return NULL;
        for (size_t i = 0; i < reply->n_accounts; i++)
            g_ptr_array_add(accounts, message_copy(reply->accounts[i]));
        more = reply->more;
    }
    return g_steal_pointer(&accounts);
}

char *ask_tree_path(const char *path, uint64_t tree)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__PATH_OF_TREE);
    request.number = tree;
    autofree_message(Pb__ControlReply) reply = NULL;
    return ask(path, &request, &reply) ? NULL : text_of_field(reply->name);
}

bool parse_seconds(const char *text, uint64_t *seconds)
{
    uint64_t duration_ns;
    if (g_ascii_string_to_unsigned(text, 10, 1, UINT32_MAX, seconds, NULL))
        return true;
    if (conf_parse_duration(text, &duration_ns) != 0 || duration_ns % SECONDS(1))
        return false;
    *seconds = duration_ns / SECONDS(1);
    return *seconds > 0;
}

char *time_text(int64_t seconds)
{
    g_autoptr(GDateTime) time = g_date_time_new_from_unix_utc(seconds);
    return time ? g_date_time_format(time, "%Y-%m-%dT%H:%M:%SZ") : g_strdup("?");
}

char *period_text(uint64_t seconds)
{
    static const uint64_t lengths[] = {86400, 3600, 60, 1};
    size_t unit = 0;
    while (seconds % lengths[unit])
        unit++;
    return g_strdup_printf("%" PRIu64 "%c", seconds / lengths[unit], "dhms"[unit]);
}

char *name_by_time(const char *prefix)
{
    g_autoptr(GDateTime) now = g_date_time_new_now_utc();
    g_autofree char *time = g_date_time_format(now, "%Y%m%d-%H%M%S");
    return g_strdup_printf("%s%s.%03d", prefix, time, g_date_time_get_microsecond(now) / 1000);
}
