#include "cli/files/mirror.h"

#include "cli/files/copier.h"

/* Leads through a symbolic link that the user named, and to nothing but a directory. */
static char *as_directory(const char *path)
{
    return g_strconcat(path, !*path || g_str_has_suffix(path, "/") ? "" : "/", NULL);
}

int mirror_tree_with(const char *from, const char *to, unsigned jobs, struct progress *progress)
{
    struct copier copier = {true, jobs, progress};
    g_autofree char *original = as_directory(from), *mirror = as_directory(to);
    const char *objection = copier_objection(&copier, original, mirror);
    if (objection) {
        progress_say(copier.progress, from, objection);
        copier.progress->failed++;
        return EXIT_FAILURE;
    }
    bool equal = copier_run(&copier, (char *[]){original, NULL}, (char *[]){mirror, NULL});
    return equal ? EXIT_SUCCESS : EXIT_FAILURE;
}
