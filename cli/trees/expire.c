/* rfs expire: shows, sets or renews a time to live. */
#include <sys/stat.h>

#include "cli/trees/ask.h"

struct fate {
    int64_t expires_sec; /* or 0 */
    char *directory;     /* with which it goes, unless it has an earlier time of its own; or NULL */
};

static void take_earlier(struct fate *fate, int64_t expires_sec, char *directory)
{
    if (expires_sec && (!fate->expires_sec || expires_sec < fate->expires_sec)) {
        g_free(fate->directory);
        *fate = (struct fate){expires_sec, directory};
    } else {
        g_free(directory);
    }
}

/* The mount cannot tell which of a file's several names is meant. */
static void ask_directory_of_link(const char *path, struct fate *fate)
{
    struct stat inode;
    if (stat(path, &inode) != 0 || S_ISDIR(inode.st_mode) || inode.st_nlink < 2)
        return;
    g_autofree char *directory = g_path_get_dirname(path);
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__DESCRIBE);
    autofree_message(Pb__ControlReply) reply = NULL;
    if (ask(directory, &request, &reply) != 0)
        return;
    take_earlier(fate, reply->expires_sec, g_strdup(directory));
    take_earlier(fate, reply->above_expires_sec, text_of_field(reply->name));
}

static char *explain_stop(const Pb__ExpiryStop *stop)
{
    g_autofree char *when = time_text(stop->at_sec);
    return g_strdup_printf(
        "its removal stopped at %s, since %s%s%s. Remove the rest by hand, or set an expiry again",
        when, stop->for_rights ? "whoever set it has no permission to remove what is left" : "",
        stop->for_rights && stop->for_snapshots ? ", and " : "",
        stop->for_snapshots ? "a tree in it has snapshots, which `rfs snapshot delete` removes"
                            : "");
}

static int show(const char *path, bool as_json)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__DESCRIBE);
    autofree_message(Pb__ControlReply) reply = NULL;
    int error = ask(path, &request, &reply);
    if (error)
        return ask_outcome("ask about", path, error);
    struct fate fate = {reply->expires_sec};
    take_earlier(&fate, reply->above_expires_sec, text_of_field(reply->name));
    ask_directory_of_link(path, &fate);
    g_autofree char *directory = fate.directory;
    g_autofree char *when = fate.expires_sec ? time_text(fate.expires_sec) : NULL;
    g_autofree char *stopped = reply->expiry_stop ? explain_stop(reply->expiry_stop) : NULL;
    if (as_json) {
        g_autoptr(cJSON) root = cJSON_CreateObject();
        json_add_text(root, "path", path);
        json_add_text(root, "expires", when);
        json_add_text(root, "with", directory);
        json_add_text(root, "stopped", stopped);
        json_print(root);
        return EXIT_SUCCESS;
    }
    if (directory)
        printf("%s, with the directory %s; run `rfs expire` on that to change it\n", when,
               printable(directory));
    else if (when || !stopped)
        puts(when ? when : "never");
    if (stopped)
        puts(stopped);
    return EXIT_SUCCESS;
}

static int set(const char *path, uint64_t seconds)
{
    g_auto(descriptor) fd = ask_open(path);
    int error = fd < 0 ? fd : control_expire(fd, path, seconds);
    if (error == -EBUSY)
        return cli_fail(
            "the top of the filesystem cannot expire, nor a mount point or what holds one; "
            "name something within it, or unmount first");
    if (error == -EINVAL)
        return cli_fail("a time to live is at most 100 years");
    if (error == -E2BIG)
        return cli_fail("an expiry can keep at most %d of your groups", EXPIRER_IDS_MAX);
    if (error == -ENOENT && fd >= 0)
        return cli_fail("it is too late: its removal has begun");
    return ask_owner_outcome("set the expiry of", path, error);
}

static int run(const struct command *command, int argc, char **argv)
{
    gboolean as_json = FALSE;
    const GOptionEntry entries[] = {JSON_OPTION(&as_json), {NULL}};
    cli_parse(command, entries, &argc, &argv);
    if (argc != 2 && argc != 3)
        return cli_misuse(command, "give a path and, to change it, its time to live");
    uint64_t seconds = 0;
    if (argc == 3 && g_ascii_strcasecmp(argv[2], "never") != 0 && !parse_seconds(argv[2], &seconds))
        return cli_misuse(command,
                          "a time to live is whole seconds, such as 90s, 12h or 7d, or never");
    struct stat inode;
    if (lstat(argv[1], &inode) == 0 && S_ISLNK(inode.st_mode))
        return cli_fail("that is a symbolic link; name what is to expire itself");
    return argc == 3 && set(argv[1], seconds) != EXIT_SUCCESS ? EXIT_FAILURE
                                                              : show(argv[1], as_json);
}

COMMAND(expire, .group = GROUP_TREES, .arguments = "PATH [TIME|never] [--json]",
        .summary = "Have a file or directory removed after a time, unless that is renewed",
        .details = "TIME counts from now, so run it again to renew. It prints when PATH expires.\n"
                   "You must own PATH, and be allowed to remove it.\n"
                   "Only what you could remove when the time comes will go.",
        .example = "rfs expire /mnt/rfs/scratch/job-17 12h", .run = run);
