#include "tests/unit/libring/host/rig.h"

#include <ftw.h>
#include <netinet/in.h>
#include <stdio.h>
#include <unistd.h>

static char *folder;
static GPtrArray *texts, *setups;

static void free_setup(void *setup)
{
    setup_destroy(setup);
}

void rig_start(void)
{
    folder = g_dir_make_tmp("rfs-unit-XXXXXX", NULL);
    texts = g_ptr_array_new_with_free_func(g_free);
    setups = g_ptr_array_new_with_free_func(free_setup);
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *where)
{
    return remove(path);
}

void rig_finish(void)
{
    nftw(folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
    g_free(folder);
    g_ptr_array_unref(texts);
    g_ptr_array_unref(setups);
}

const char *rig_path(const char *name)
{
    char *path = g_build_filename(folder, name, NULL);
    g_ptr_array_add(texts, path);
    return path;
}

static uint16_t free_port(void)
{
    for (;;) {
        uint16_t port = (uint16_t)g_random_int_range(10000, 32768);
        struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port)};
        int fd = socket(AF_INET, SOCK_STREAM, 0);
        bool is_free = bind(fd, (struct sockaddr *)&address, sizeof address) == 0;
        close(fd);
        if (is_free)
            return port;
    }
}

const char *rig_cluster(const char *name, const char *host, const char *lines)
{
    g_autofree char *why = NULL, *keys = g_build_filename(rig_path(name), "keys", NULL);
    cr_assert(keys_generate(keys, &why), "%s", why);
    g_autofree char *address = g_strdup_printf("%s:%u", host, free_port());
    g_autofree char *text = g_strdup_printf(
        "[cluster]\nid = abc\nmetaservers = %s\n%s\n[metaserver one]\naddress = %s\n", address,
        lines, address);
    g_autofree char *file = g_build_filename(name, "rfs.conf", NULL);
    cr_assert(g_file_set_contents(rig_path(file), text, -1, NULL));
    return rig_path(file);
}

struct setup *rig_server(const char *conf)
{
    g_autofree char *why = NULL;
    struct setup *setup = setup_load_daemon(conf, DAEMON_METASERVER, NULL, &why);
    cr_assert(setup, "%s", why);
    g_ptr_array_add(setups, setup);
    return setup;
}

struct setup *rig_client(const char *conf, enum role role)
{
    g_autofree char *why = NULL;
    struct setup *setup = setup_load_client(conf, role, &why);
    cr_assert(setup, "%s", why);
    g_ptr_array_add(setups, setup);
    return setup;
}

struct telling {
    struct host *host;
    story *tell;
};

static void tell_and_quit(void *argument)
{
    struct telling *telling = argument;
    telling->tell(telling->host, host_env(telling->host));
    host_quit(telling->host);
}

void rig_run(const struct setup *setup, story *tell)
{
    g_autofree char *why = NULL;
    struct telling telling = {host_create(setup, &why), tell};
    cr_assert(telling.host, "%s", why);
    fiber_spawn(host_env(telling.host), tell_and_quit, &telling);
    host_run(telling.host);
    host_destroy(telling.host);
}
