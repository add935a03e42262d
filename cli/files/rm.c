/* `rfs rm`: removes files and trees, many at a time. It works through the mount. */
#include "cli/files/walk.h"

/* Takes the slashes off the path's end, since they would lead through a symbolic link. Returns why
 * the path must not be removed, or NULL. */
static const char *prepare(char *path)
{
    size_t length = strlen(path), given = length;
    while (length > 1 && path[length - 1] == '/')
        path[--length] = '\0';
    g_autofree char *name = g_path_get_basename(path);
    if (length && (g_str_equal(name, ".") || g_str_equal(name, "..") || g_str_equal(name, "/")))
        return "\".\", \"..\" and \"/\" are never removed";
    struct stat status;
    if (length < given && lstat(path, &status) == 0 && !S_ISDIR(status.st_mode))
        return "it is not a directory: leave the last slash out to remove it";
    return NULL;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct progress progress = {0};
    gboolean recursive = FALSE, force = FALSE;
    int jobs;
    const GOptionEntry entries[] = {
        {"recursive", 'r', 0, G_OPTION_ARG_NONE, &recursive, "Remove directories too"},
        {"R", 'R', 0, G_OPTION_ARG_NONE, &recursive},
        {"force", 'f', 0, G_OPTION_ARG_NONE, &force, "A PATH that is not there is no error"},
        JOBS_OPTION(&jobs),
        PROGRESS_OPTIONS(&progress),
        {NULL},
    };
    jobs_parse(command, entries, &argc, &argv, &jobs);
    if (argc < 2)
        return cli_misuse(command, "give the paths to remove");

    g_autoptr(GPtrArray) paths = g_ptr_array_new();
    for (int i = 1; i < argc; i++) {
        const char *objection = prepare(argv[i]);
        if (objection) {
            progress_say(&progress, argv[i], objection);
            progress.failed++;
        } else {
            g_ptr_array_add(paths, argv[i]);
        }
    }
    g_ptr_array_add(paths, NULL);

    progress_start(&progress);
    struct removal removal = {recursive, force, .jobs = jobs, .progress = &progress};
    remove_trees(&removal, (char **)paths->pdata);
    return progress_finish(&progress);
}

COMMAND(rm, .group = GROUP_FILES, .takes_conf = true, .arguments = "[-r] [-f] PATH...",
        .summary = "Remove files and trees, many at a time",
        .details = "It has your own rights, asks nothing, follows no symbolic link and leaves\n"
                   "mount points alone. After an interruption, run it again.",
        .example = "rfs rm -r /mnt/rfs/scratch/job-17", .run = run);
