/* rfs expire: shows, sets or renews a time to live. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "cli/trees/ask.h"

static int show(const char *path, bool as_json)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__DESCRIBE);
    autofree_message(Pb__ControlReply) reply = NULL;
    int error = ask(path, &request, &reply);
    if (error)
        return ask_outcome("ask about", path, error);
    g_autofree char *when = reply->expires_sec ? time_text(reply->expires_sec) : NULL;
    g_autoptr(cJSON) root = cJSON_CreateObject();
    json_add_text(root, "path", path);
    json_add_text(root, "expires", when);
    if (as_json)
        json_print(root);
    else
        puts(when ? when : "never");
    return EXIT_SUCCESS;
}

static int run(const struct command *command, int argc, char **argv)
{
    gboolean as_json = FALSE;
    const GOptionEntry entries[] = {{"json", 0, 0, G_OPTION_ARG_NONE, &as_json, "Print JSON"},
                                    {NULL}};
    cli_parse(command, entries, &argc, &argv, NULL);
    if (argc != 2 && argc != 3)
        return cli_misuse(command, "give a path and, to change it, its time to live");
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__EXPIRE);
    if (argc == 3 && g_ascii_strcasecmp(argv[2], "never") != 0 &&
        !parse_seconds(argv[2], &request.number))
        return cli_misuse(command,
                          "a time to live is whole seconds, such as 90s, 12h or 7d, or never");
    struct stat inode;
    if (lstat(argv[1], &inode) == 0 && S_ISLNK(inode.st_mode))
        return cli_fail("that is a symbolic link; name what is to expire itself");
    int error = argc == 3 ? ask(argv[1], &request, NULL) : 0;
    if (error == -EBUSY || error == -EINVAL)
        return cli_fail(error == -EBUSY ? "the top of the filesystem cannot expire"
                                        : "a time to live is at most 100 years");
    return error ? ask_outcome("set the expiry of", argv[1], error) : show(argv[1], as_json);
}

COMMAND(expire, .group = GROUP_TREES, .arguments = "PATH [TIME|never] [--json]",
        .summary = "Have a file or directory removed after a time, unless that is renewed",
        .details = "TIME counts from now, so run it again to renew. It prints when PATH expires.\n"
                   "You must own PATH, and be allowed to remove it.",
        .example = "rfs expire /mnt/rfs/scratch/job-17 12h", .run = run);
