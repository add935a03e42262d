/* The env's files and store. A call takes time both before and after its effect, so that a process
 * can die on either side of it. */
#include <errno.h>

#include "base/overlay.h"
#include "sim/env/internal.h"

#define FILE_BYTES_MAX (64 * GIB)

struct env_file {
    struct node *node;
    struct file_content *content;
    char *path;
    GList in_process;
    struct machine *owner; /* of a neighbour's file, which is looked up at each read */
};

enum access { ACCESS_READ, ACCESS_CHANGE, ACCESS_GROW };

static struct disk *disk_of(struct env *env)
{
    return &process_of(env)->machine->disk;
}

void disk_init(struct disk *disk)
{
    *disk = (struct disk){
        .model = {MICROSECONDS(100), MILLISECONDS(2), 1024 * GIB},
        .tree = tree_create(),
        .store = overlay_create(),
    };
}

void disk_clear(struct disk *disk)
{
    tree_destroy(disk->tree);
    overlay_destroy(disk->store);
    g_clear_pointer(&disk->rot_from, g_bytes_unref);
    g_clear_pointer(&disk->rot_to, g_bytes_unref);
    g_free(disk->fault_under);
}

void disk_detach(struct process *process)
{
    while (process->files.head)
        disk_close(&process->env, process->files.head->data);
    g_free(process->store_path);
}

/* ---- Faults and time ---- */

static enum disk_fault fault_at(const struct disk *disk, const char *path)
{
    if (disk->fault == DISK_HEALTHY || strcmp(disk->fault_under, "/") == 0)
        return disk->fault;
    g_autofree char *whole = g_canonicalize_filename(path, "/");
    size_t length = strlen(disk->fault_under);
    bool below = strncmp(whole, disk->fault_under, length) == 0 &&
                 (whole[length] == '/' || whole[length] == '\0');
    return below ? disk->fault : DISK_HEALTHY;
}

static uint64_t free_bytes(const struct disk *disk, const char *path)
{
    uint64_t used = tree_used_bytes(disk->tree) + overlay_bytes(disk->store);
    if (fault_at(disk, path) == DISK_FULL || used > disk->model.capacity_bytes)
        return 0;
    return disk->model.capacity_bytes - used;
}

static int check_access(struct env *env, const char *path, enum access access)
{
    enum disk_fault fault = fault_at(disk_of(env), path);
    if (env_stopping(env))
        return -ECANCELED;
    if (fault == DISK_DEAD || (fault == DISK_READ_ONLY && access != ACCESS_READ))
        return -EIO;
    return access == ACCESS_GROW && !free_bytes(disk_of(env), path) ? -ENOSPC : 0;
}

/* Spends about half of `typical_ns`, and now and then much more. */
static void take_time(struct env *env, const char *path, uint64_t typical_ns)
{
    struct process *process = process_of(env);
    struct rng *rng = &process->machine->rng;
    /* A chunkserver gives up for good on a disk that takes 30 s over one call. */
    uint64_t worst_ns = MAX(typical_ns, MIN(10 * typical_ns, SECONDS(20)));
    uint64_t delay_ns = rng_below(rng, rng_chance(rng, 0.02) ? worst_ns : typical_ns);
    if (disk_of(env)->model.steady)
        delay_ns = typical_ns / 2;
    bool shielded = fiber_shield(true);
    int error = fiber_sleep(env, delay_ns);
    while (!error && fault_at(disk_of(env), path) == DISK_HUNG)
        error = waitq_wait(env, &process->disk_waiters, NEVER);
    fiber_shield(shielded);
}

static int begin(struct env *env, const char *path, enum access access)
{
    take_time(env, path, disk_of(env)->model.call_ns);
    return check_access(env, path, access);
}

static int begin_sync(struct env *env, const char *path, enum access access)
{
    disk_of(env)->model.syncs++;
    take_time(env, path, 2 * disk_of(env)->model.sync_ns);
    return check_access(env, path, access);
}

static int finish(struct env *env, const char *path, int result)
{
    take_time(env, path, disk_of(env)->model.call_ns);
    return env_stopping(env) ? -ECANCELED : result;
}

/* ---- A neighbour's files ---- */

/* Valid for as long as the file has its name. */
static struct file_content *content_at(struct machine *machine, const char *path)
{
    struct node *node;
    if (tree_open(machine->disk.tree, path, false, &node) != 0)
        return NULL;
    struct file_content *content = tree_node_content(node);
    tree_node_release(node);
    return content;
}

static int reach(struct env *env, struct machine *owner, const char *path)
{
    take_time(env, path, owner->disk.model.call_ns);
    while (fault_at(&owner->disk, path) == DISK_HUNG && fiber_sleep(env, MILLISECONDS(100)) == 0)
        ;
    if (env_stopping(env))
        return -ECANCELED;
    if (fault_at(&owner->disk, path) == DISK_DEAD)
        return -EIO;
    return content_at(owner, path) ? 0 : -ENOENT;
}

static int open_next_door(struct env *env, const char *path, struct env_file **out)
{
    struct machine *machine = process_of(env)->machine;
    struct machine *owner = machine->neighbour ? machine->neighbour : machine;
    int error = reach(env, owner, path);
    if (error)
        return error;
    struct env_file *file = *out = g_new(struct env_file, 1);
    *file = (struct env_file){.path = g_strdup(path), .in_process.data = file, .owner = owner};
    g_queue_push_tail_link(&process_of(env)->files, &file->in_process);
    return 0;
}

static int64_t read_next_door(struct env *env, struct env_file *file, uint64_t offset, void *to,
                              size_t size)
{
    int error = reach(env, file->owner, file->path);
    return error
               ? error
               : (int64_t)file_content_read(content_at(file->owner, file->path), offset, to, size);
}

void machine_set_neighbour(struct machine *machine, struct machine *neighbour)
{
    machine->neighbour = neighbour;
}

/* ---- Files ---- */

int disk_open(struct env *env, const char *path, int flags, struct env_file **out)
{
    if (flags & ENV_READ_ONLY)
        return open_next_door(env, path, out);
    struct tree *tree = disk_of(env)->tree;
    bool create = flags & ENV_CREATE;
    struct node *node = NULL;
    int error = begin(env, path, create && !tree_has(tree, path) ? ACCESS_GROW : ACCESS_READ);
    if (!error)
        error = tree_open(tree, path, create, &node);
    error = finish(env, path, error);
    if (error) {
        g_clear_pointer(&node, tree_node_release);
        return error;
    }
    struct env_file *file = *out = g_new(struct env_file, 1);
    *file = (struct env_file){node, tree_node_content(node), g_strdup(path), {.data = file}};
    g_queue_push_tail_link(&process_of(env)->files, &file->in_process);
    return 0;
}

void disk_close(struct env *env, struct env_file *file)
{
    g_queue_unlink(&process_of(env)->files, &file->in_process);
    g_clear_pointer(&file->node, tree_node_release);
    g_free(file->path);
    g_free(file);
}

int64_t disk_read(struct env *env, struct env_file *file, uint64_t offset, void *to, size_t size)
{
    if (file->owner)
        return read_next_door(env, file, offset, to, size);
    int error = begin(env, file->path, ACCESS_READ);
    size_t count = error ? 0 : file_content_read(file->content, offset, to, size);
    error = finish(env, file->path, error);
    return error ? error : (int64_t)count;
}

/* When the room runs out, the parts before stay written. */
static int write_parts(struct env *env, struct env_file *file, uint64_t offset,
                       const struct span *parts, size_t count)
{
    for (size_t i = 0; i < count; offset += parts[i++].size) {
        if (offset > FILE_BYTES_MAX)
            return -EFBIG;
        if (file_content_growth(file->content, offset, parts[i].size) >
            free_bytes(disk_of(env), file->path))
            return -ENOSPC;
        file_content_write(file->content, offset, parts[i]);
    }
    return 0;
}

int disk_write(struct env *env, struct env_file *file, uint64_t offset, const struct span *parts,
               size_t count)
{
    int error = begin(env, file->path, ACCESS_CHANGE);
    return finish(env, file->path, error ? error : write_parts(env, file, offset, parts, count));
}

int disk_write_now(struct env *env, struct env_file *file, uint64_t offset,
                   const struct span *parts, size_t count)
{
    int error = check_access(env, file->path, ACCESS_CHANGE);
    if (fault_at(disk_of(env), file->path) == DISK_HUNG)
        process_of(env)->stuck = true;
    return error ? error : write_parts(env, file, offset, parts, count);
}

int disk_sync(struct env *env, struct env_file *file)
{
    uint64_t mark = file_content_mark(file->content);
    int error = begin_sync(env, file->path, ACCESS_CHANGE);
    if (error != -ECANCELED)
        file_content_sync(file->content, mark, !error);
    return finish(env, file->path, error);
}

int64_t disk_size(struct env *env, struct env_file *file)
{
    int error = begin(env, file->path, ACCESS_READ);
    return error ? error : (int64_t)file_content_size(file->content);
}

int disk_truncate(struct env *env, struct env_file *file, uint64_t size)
{
    int error = begin(env, file->path, ACCESS_CHANGE);
    if (!error)
        file_content_truncate(file->content, size);
    return finish(env, file->path, error);
}

int disk_punch(struct env *env, struct env_file *file, uint64_t offset, uint64_t size)
{
    int error = begin(env, file->path, ACCESS_CHANGE);
    if (!error)
        file_content_punch(file->content, offset, size);
    return finish(env, file->path, error);
}

/* ---- Names ---- */

int disk_rename(struct env *env, const char *from, const char *to)
{
    int error = begin(env, to, ACCESS_CHANGE);
    return finish(env, to, error ? error : tree_rename(disk_of(env)->tree, from, to));
}

int disk_remove(struct env *env, const char *path)
{
    int error = begin(env, path, ACCESS_CHANGE);
    return finish(env, path, error ? error : tree_remove(disk_of(env)->tree, path));
}

int disk_make_folder(struct env *env, const char *path)
{
    struct tree *tree = disk_of(env)->tree;
    int error = begin(env, path, tree_has(tree, path) ? ACCESS_READ : ACCESS_GROW);
    return finish(env, path, error ? error : tree_make_folder(tree, path));
}

int disk_sync_folder(struct env *env, const char *path)
{
    int error = begin_sync(env, path, ACCESS_CHANGE);
    return finish(env, path, error ? error : tree_sync_folder(disk_of(env)->tree, path));
}

int disk_list(struct env *env, const char *path, GPtrArray **out)
{
    int error = begin(env, path, ACCESS_READ);
    return error ? error : tree_list(disk_of(env)->tree, path, out);
}

int disk_space(struct env *env, const char *path, struct env_space *out)
{
    const struct disk *disk = disk_of(env);
    int error = begin(env, path, ACCESS_READ);
    if (error)
        return error;
    if (!tree_has(disk->tree, path))
        return -ENOENT;
    *out = (struct env_space){disk->model.capacity_bytes, free_bytes(disk, path),
                              process_of(env)->machine->index + 1};
    return 0;
}

/* ---- The store ---- */

static int check_store(struct env *env)
{
    const char *path = process_of(env)->store_path;
    g_assert(path);
    return disk_of(env)->store_damaged || fault_at(disk_of(env), path) == DISK_DEAD ? -EIO : 0;
}

static bool meets_rot(const struct disk *disk, struct span from, struct span to)
{
    return disk->rot_from && span_compare(from, span_of_bytes(disk->rot_to)) < 0 &&
           span_compare(to, span_of_bytes(disk->rot_from)) >= 0;
}

int disk_store_open(struct env *env, const char *path)
{
    struct process *process = process_of(env);
    int error = begin_sync(env, path, ACCESS_CHANGE);
    if (error)
        return error;
    g_assert(!process->store_path);
    machine_make_folder(process->machine, path);
    process->store_path = g_strdup(path);
    return 0;
}

int disk_store_get(struct env *env, struct span key, GBytes **out)
{
    struct span value;
    int error = check_store(env);
    if (error)
        return error;
    if (meets_rot(disk_of(env), key, key))
        return -EIO;
    if (overlay_get(disk_of(env)->store, key, &value) != OVERLAY_PUT)
        return -ENOENT;
    *out = g_bytes_new(value.data, value.size);
    return 0;
}

struct stopping_scan {
    scan_visitor *visit;
    void *context;
    bool stopped;
};

static bool visit_until_stopped(void *context, struct span key, struct span value)
{
    struct stopping_scan *scan = context;
    scan->stopped = !scan->visit(scan->context, key, value);
    return !scan->stopped;
}

int disk_store_scan(struct env *env, struct span from, struct span to, scan_visitor *visit,
                    void *context)
{
    int error = check_store(env);
    const struct disk *disk = disk_of(env);
    if (error || !meets_rot(disk, from, to))
        return error ? error : overlay_scan(disk->store, NULL, NULL, from, to, visit, context);
    struct stopping_scan scan = {visit, context, false};
    struct span rot = span_of_bytes(disk->rot_from);
    if (span_compare(from, rot) < 0)
        overlay_scan(disk->store, NULL, NULL, from, rot, visit_until_stopped, &scan);
    return scan.stopped ? 0 : -EIO;
}

static void store_change(void *store, struct span key, const struct span *value)
{
    if (value)
        overlay_put(store, key, *value);
    else
        overlay_forget(store, key);
}

int disk_store_write(struct env *env, const struct overlay *changes)
{
    const char *path = process_of(env)->store_path;
    g_assert(path);
    int error = begin_sync(env, path, ACCESS_GROW);
    if (!error)
        overlay_each(changes, store_change, disk_of(env)->store);
    return finish(env, path, error);
}

uint64_t disk_store_bytes(struct env *env)
{
    return overlay_bytes(disk_of(env)->store);
}

int64_t disk_store_check(struct env *env, uint64_t step, env_range_visitor *flawed, void *context)
{
    struct disk *disk = disk_of(env);
    if (step)
        return -ENODATA;
    int error = begin(env, process_of(env)->store_path, ACCESS_READ) ?: check_store(env);
    disk->rot_found = !error && disk->rot_from;
    if (disk->rot_found)
        flawed(context, span_of_bytes(disk->rot_from), span_of_bytes(disk->rot_to));
    return error ?: (int64_t)disk_store_bytes(env);
}

/* Loses two keys in three. The third gets a value that it never had, and a neighbour, as an older
 * version and a deleted key would come back. */
static bool spoil_key(void *changes, struct span key, struct span value)
{
    g_autofree uint8_t *next = g_malloc0(key.size + 1);
    memcpy(next, key.data, key.size);
    if (overlay_count(changes) % 4 != 2) {
        overlay_delete(changes, key);
    } else {
        overlay_put(changes, key, span_of("", 0));
        if (key.size > 3) /* a record of a copy is never deleted */
            overlay_put(changes, span_of(next, key.size + 1), value);
    }
    return true;
}

static void clear_rot(struct disk *disk)
{
    g_clear_pointer(&disk->rot_from, g_bytes_unref);
    g_clear_pointer(&disk->rot_to, g_bytes_unref);
    disk->rot_found = false;
}

int disk_store_excise(struct env *env)
{
    struct disk *disk = disk_of(env);
    const char *path = process_of(env)->store_path;
    int error = begin_sync(env, path, ACCESS_CHANGE);
    if (!error && disk->rot_found) {
        struct overlay *changes = overlay_create();
        overlay_scan(disk->store, NULL, NULL, span_of_bytes(disk->rot_from),
                     span_of_bytes(disk->rot_to), spoil_key, changes);
        overlay_each(changes, store_change, disk->store);
        overlay_destroy(changes);
        clear_rot(disk);
    }
    return finish(env, path, error);
}

int disk_store_compact(struct env *env, bool fully)
{
    const char *path = process_of(env)->store_path;
    return finish(env, path, begin_sync(env, path, ACCESS_CHANGE));
}

int disk_store_reset(struct env *env, const char *path, enum store_reset how)
{
    struct disk *disk = disk_of(env);
    int error = begin_sync(env, path, ACCESS_CHANGE);
    if (error)
        return error;
    g_clear_pointer(&process_of(env)->store_path, g_free);
    if (how == STORE_EMPTY) {
        overlay_clear(disk->store);
        clear_rot(disk);
        disk->store_damaged = false;
    }
    return 0;
}

/* ---- Controls ---- */

void machine_set_disk_fault(struct machine *machine, enum disk_fault fault, const char *under)
{
    g_free(machine->disk.fault_under);
    machine->disk.fault = fault;
    machine->disk.fault_under = g_canonicalize_filename(under ? under : ".", "/");
    if (machine->process) {
        machine->process->stuck = false;
        waitq_wake_all(&machine->process->disk_waiters);
        machine_wake(machine);
    }
}

struct disk_model *machine_disk(struct machine *machine)
{
    return &machine->disk.model;
}

uint64_t machine_disk_used(const struct machine *machine)
{
    return tree_used_bytes(machine->disk.tree);
}

void machine_wipe(struct machine *machine)
{
    g_assert(!machine->process);
    struct disk_model model = machine->disk.model;
    disk_clear(&machine->disk);
    disk_init(&machine->disk);
    machine->disk.model = model;
}

void machine_damage_store(struct machine *machine)
{
    machine->disk.store_damaged = true;
}

struct rotting {
    struct disk *disk;
    size_t seen, first, end;
};

static void rot_key(void *context, struct span key, const struct span *value)
{
    struct rotting *rotting = context;
    if (rotting->seen == rotting->first)
        rotting->disk->rot_from = g_bytes_new(key.data, key.size);
    if (++rotting->seen != rotting->end)
        return;
    uint8_t *after = g_malloc0(key.size + 2); /* leaves room for spoil_key()'s neighbour */
    memcpy(after, key.data, key.size);
    rotting->disk->rot_to = g_bytes_new_take(after, key.size + 2);
}

bool machine_rot_store(struct machine *machine, double from, double to)
{
    struct disk *disk = &machine->disk;
    double count = (double)overlay_count(disk->store);
    struct rotting rotting = {disk, 0, (size_t)(from * count), (size_t)(MIN(to, 1) * count)};
    if (disk->rot_from || rotting.first >= rotting.end)
        return false;
    overlay_each(disk->store, rot_key, &rotting);
    return true;
}

static void save_name(struct machine *machine, const char *path)
{
    g_autofree char *folder = g_path_get_dirname(path);
    tree_sync_folder(machine->disk.tree, folder);
}

void machine_make_folder(struct machine *machine, const char *path)
{
    if (!tree_has(machine->disk.tree, path) && tree_make_folder(machine->disk.tree, path) == 0)
        save_name(machine, path);
}

GPtrArray *machine_files(struct machine *machine)
{
    return tree_file_paths(machine->disk.tree);
}

GBytes *machine_read_file(struct machine *machine, const char *path)
{
    struct file_content *content = content_at(machine, path);
    if (!content)
        return NULL;
    size_t size = file_content_size(content);
    void *bytes = g_malloc(size);
    file_content_read(content, 0, bytes, size);
    return g_bytes_new_take(bytes, size);
}

int64_t machine_file_size(struct machine *machine, const char *path)
{
    struct file_content *content = content_at(machine, path);
    return content ? (int64_t)file_content_size(content) : -ENOENT;
}

int machine_flip_bit(struct machine *machine, const char *path, uint64_t offset)
{
    struct file_content *content = content_at(machine, path);
    if (!content)
        return -ENOENT;
    if (offset >= file_content_size(content))
        return -ERANGE;
    file_content_flip_bit(content, offset);
    return 0;
}

int machine_remove_file(struct machine *machine, const char *path)
{
    int error = tree_remove(machine->disk.tree, path);
    if (!error)
        save_name(machine, path);
    return error;
}
