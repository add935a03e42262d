/*
 * `rfs cp`: copies files and trees, many at a time. It works through the mount.
 *
 * As with cp, `SOURCE DEST` makes DEST, or DEST/SOURCE if DEST is a directory. But the same command
 * must go on with the DEST that it made before. So a *mark* stands beside DEST while that is being
 * made, and once it is finished DEST is known by the source's mtime and names.
 */
#include "base/checksum.h"
#include "cli/files/copier.h"

#define MARK_PREFIX ".rfs-unfinished-"

struct plan {
    struct copier copier;
    bool recursive;
    GPtrArray *from, *to;
    GHashTable *taken; /* of `to` */
};

static bool is_directory(const char *path)
{
    struct stat status;
    return stat(path, &status) == 0 && S_ISDIR(status.st_mode);
}

static char *without_slashes(const char *path)
{
    size_t length = strlen(path);
    while (length > 1 && path[length - 1] == '/')
        length--;
    return g_strndup(path, length);
}

static char *mark_of(const char *source, const char *dest)
{
    g_autofree char *real = realpath(source, NULL), *path = without_slashes(dest);
    g_autofree char *name = g_path_get_basename(path);
    g_autofree char *both = g_strconcat(name, "/", real, NULL);
    return hidden_sibling(path, MARK_PREFIX, checksum(both, strlen(both)));
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

static GPtrArray *sorted_names(const char *path)
{
    GPtrArray *names = g_ptr_array_new_with_free_func(g_free);
    g_auto(descriptor) fd = open(path, O_PATH | O_CLOEXEC);
    directory_list(fd, names);
    g_ptr_array_sort(names, compare_names);
    return names;
}

static bool is_finished_copy(const char *source, const char *dest)
{
    struct stat original, copy;
    if (stat(source, &original) < 0 || stat(dest, &copy) < 0 ||
        !time_same(original.st_mtim, copy.st_mtim) || inode_same(&original, &copy))
        return false;
    g_autoptr(GPtrArray) wanted = sorted_names(source), present = sorted_names(dest);
    bool same = wanted->len && wanted->len == present->len;
    for (guint i = 0; same && i < wanted->len; i++)
        same = g_str_equal(wanted->pdata[i], present->pdata[i]);
    return same;
}

/* Takes `to`. Returns whether it is going to be copied. */
static bool plan_copy(struct plan *plan, const char *from, char *to)
{
    struct stat status;
    /* Without -r, as for cp, a link that is named stands for its file. */
    g_autofree char *real = !plan->recursive && lstat(from, &status) == 0 && S_ISLNK(status.st_mode)
                                ? realpath(from, NULL)
                                : NULL;
    const char *objection = copier_objection(&plan->copier, real ? real : from, to);
    if (!objection && !plan->recursive && is_directory(from))
        objection = "it is a directory: add -r to copy it";
    if (!objection && g_hash_table_contains(plan->taken, to))
        objection = "another source has the same name";
    if (objection) {
        progress_say(plan->copier.progress, from, objection);
        plan->copier.progress->failed++;
        g_free(to);
        return false;
    }
    g_ptr_array_add(plan->from, g_strdup(real ? real : from));
    g_ptr_array_add(plan->to, to);
    g_hash_table_add(plan->taken, to);
    return true;
}

static void plan_copy_into(struct plan *plan, const char *from, const char *directory)
{
    g_autofree char *name = g_path_get_basename(from);
    bool nameless = g_str_equal(name, "..") || g_str_equal(name, "/");
    plan_copy(plan, from, g_build_filename(directory, nameless ? "." : name, NULL));
}

/* Returns the mark that is to go once all is copied, or NULL. */
static char *plan_one(struct plan *plan, const char *source, const char *dest, bool exactly)
{
    struct stat status;
    bool is_tree = lstat(source, &status) == 0 && S_ISDIR(status.st_mode);
    g_autofree char *mark = is_tree ? mark_of(source, dest) : NULL;
    bool marked = mark && lstat(mark, &status) == 0 && status.st_uid == geteuid();
    bool exists = is_directory(dest);
    if (exists && !exactly && !marked && !(is_tree && is_finished_copy(source, dest))) {
        plan_copy_into(plan, source, dest);
        return NULL;
    }
    if (!is_tree && !exists && g_str_has_suffix(dest, "/")) {
        progress_say(plan->copier.progress, dest, "there is no such directory");
        plan->copier.progress->failed++;
        return NULL;
    }
    if (!plan_copy(plan, source, exists ? g_strconcat(dest, "/", NULL) : without_slashes(dest)))
        return NULL;
    if (mark && !exists && !marked)
        marked = mknod(mark, S_IFREG | S_IRUSR, 0) == 0;
    return marked ? g_steal_pointer(&mark) : NULL;
}

static void copy(struct plan *plan, char **sources, int count, const char *dest, bool exactly)
{
    g_autoptr(GPtrArray) from = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GPtrArray) to = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GHashTable) taken = g_hash_table_new(g_str_hash, g_str_equal);
    plan->from = from;
    plan->to = to;
    plan->taken = taken;
    g_autofree char *mark = count == 1 ? plan_one(plan, sources[0], dest, exactly) : NULL;
    for (int i = 0; count > 1 && i < count; i++)
        plan_copy_into(plan, sources[i], dest);
    g_ptr_array_add(from, NULL);
    g_ptr_array_add(to, NULL);
    bool copied = copier_run(&plan->copier, (char **)from->pdata, (char **)to->pdata);
    if (mark && (copied || !is_directory(dest)))
        unlink(mark);
}

/* Leads through a symbolic link that the user named, and to nothing but a directory. */
static char *as_directory(const char *path)
{
    return g_strconcat(path, !*path || g_str_has_suffix(path, "/") ? "" : "/", NULL);
}

/* Removes from `to` what `from` lacks, and makes anew what differs in kind, content or links. `to`
 * itself, which is made if it is missing, and the files that are equal stay the inodes that they
 * are. A tree within `from` becomes a tree. `from` may be in `to`/.snapshots. */
static void mirror_tree(const char *from, const char *to, unsigned jobs, struct progress *progress)
{
    struct copier copier = {true, jobs, progress};
    g_autofree char *original = as_directory(from), *mirror = as_directory(to);
    const char *objection = copier_objection(&copier, original, mirror);
    if (objection) {
        progress_say(copier.progress, from, objection);
        copier.progress->failed++;
    } else {
        copier_run(&copier, (char *[]){original, NULL}, (char *[]){mirror, NULL});
    }
}

static int run(const struct command *command, int argc, char **argv)
{
    struct progress progress = {0};
    gboolean recursive = FALSE, exactly = FALSE, mirror = FALSE, always = FALSE;
    int jobs;
    const GOptionEntry entries[] = {
        {"recursive", 'r', 0, G_OPTION_ARG_NONE, &recursive, "Copy directories too"},
        {"R", 'R', 0, G_OPTION_ARG_NONE, &recursive},
        {"archive", 'a', 0, G_OPTION_ARG_NONE, &recursive},
        {"preserve", 'p', 0, G_OPTION_ARG_NONE, &always},
        {"force", 'f', 0, G_OPTION_ARG_NONE, &always},
        {"resume", 0, 0, G_OPTION_ARG_NONE, &always},
        {"no-target-directory", 'T', 0, G_OPTION_ARG_NONE, &exactly, "DEST is the copy itself"},
        {"mirror", 0, 0, G_OPTION_ARG_NONE, &mirror, "As -T, and remove what SOURCE lacks"},
        JOBS_OPTION(&jobs),
        PROGRESS_OPTIONS(&progress),
        {NULL},
    };
    jobs_parse(command, entries, &argc, &argv, &jobs);
    if (argc < 3 || !*argv[argc - 1])
        return cli_misuse(command, "give what to copy, and where to");
    if (argc > 3 && (exactly || mirror))
        return cli_misuse(command, "-T and --mirror take one source");
    const char *dest = argv[argc - 1];
    if (argc > 3 && !is_directory(dest)) {
        progress_say(&progress, dest, "several sources need a directory to go into");
        return EXIT_FAILURE;
    }

    progress_start(&progress);
    struct plan plan = {{.jobs = jobs, .progress = &progress}, recursive};
    if (mirror)
        mirror_tree(argv[1], dest, jobs, &progress);
    else
        copy(&plan, argv + 1, argc - 2, dest, exactly);
    return progress_finish(&progress);
}

COMMAND(cp, .group = GROUP_FILES, .takes_conf = true,
        .arguments = "[-r] [-T] SOURCE DEST\n"
                     "[-r] SOURCE... DIRECTORY\n"
                     "-r --mirror SOURCE DEST",
        .summary = "Copy files and trees into, out of or within RFS, many at a time",
        .details =
            "It has your own rights, and keeps modes, times, owners, xattrs, ACLs, links and\n"
            "holes. A file gets its name only once it is whole. After an interruption, run\n"
            "the same command again: it goes on where it stopped.",
        .example = "rfs cp -r ~/dataset /mnt/rfs/dataset", .run = run);
