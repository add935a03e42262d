/* The plans that add or remove one name. */
#include <sys/stat.h>

#include "metaserver/commit/change.h"
#include "metaserver/namespace/acl.h"
#include "metaserver/partition/inode.h"
#include "metaserver/replication/replication.h"

static int check_name_is_free(struct op *op, uint64_t ino, struct span name, Pb__Inode **directory)
{
    Pb__Entry entry;
    int error = inode_load_directory(op, ino, directory);
    if (!error)
        error = entry_load(op, ino, name, &entry);
    if (error)
        return error;
    if (entry.ino)
        return -EEXIST;
    return replication_short_of_space(op->engine->replication) ? -ENOSPC : 0;
}

static int check_new_inode(const Pb__CreateRequest *request)
{
    switch (request->mode & S_IFMT) {
    case S_IFLNK:
        if (request->target.len > SYMLINK_BYTES_MAX)
            return -ENAMETOOLONG;
        if (!request->target.len)
            return -ENOENT;
        return memchr(request->target.data, 0, request->target.len) ? -EINVAL : 0;
    case S_IFREG:
    case S_IFDIR:
    case S_IFCHR:
    case S_IFBLK:
    case S_IFIFO:
    case S_IFSOCK:
        return 0;
    default:
        return -EINVAL;
    }
}

static Pb__Inode *new_inode(struct op *op, const Pb__Inode *directory,
                            const Pb__CreateRequest *request)
{
    Pb__Inode *inode = op_alloc(op, sizeof *inode);
    pb__inode__init(inode);
    inode->mode = request->mode & (S_IFMT | ALLPERMS);
    inode->uid = op->route->uid;
    inode->gid = directory->mode & S_ISGID ? directory->gid : op->route->gid;
    inode->nlink = 1;
    inode->parent = directory->ino;
    inode->name = request->name;
    inode->tree = directory->tree;
    inode->trees = directory->trees;
    inode->n_trees = directory->n_trees;
    inode->copies = directory->copies;
    inode->lazy = directory->lazy;
    inode_touch(op, inode, INODE_ATIME | INODE_MTIME | INODE_CTIME);

    if (S_ISDIR(inode->mode)) {
        inode->mode |= directory->mode & S_ISGID;
        inode->nlink = 2;
        inode->path_hash = path_hash_extend(directory->path_hash, span_of_field(request->name));
    } else if (S_ISLNK(inode->mode)) {
        inode->mode |= ACCESSPERMS;
        inode->target = request->target;
        inode->size = request->target.len;
    } else if (S_ISCHR(inode->mode) || S_ISBLK(inode->mode)) {
        inode->rdev = request->rdev;
    }
    return inode;
}

static int load_pattern(struct op *op, const Pb__CreateRequest *request, Pb__Inode **out)
{
    int error = inode_load(op, request->directory, out);
    if (!error && !S_ISDIR((*out)->mode) && !S_ISREG(request->mode))
        error = -ENOTDIR;
    if (!error && request->name.len > NAME_BYTES_MAX)
        error = -ENAMETOOLONG;
    return !error && replication_short_of_space(op->engine->replication) ? -ENOSPC : error;
}

int plan_create(struct plan *plan, const void *body, struct survey *survey)
{
    const Pb__CreateRequest *request = body;
    struct op *op = plan->op;
    struct span name = span_of_field(request->name);
    Pb__Inode *directory;
    int error = check_new_inode(request);
    if (!error)
        error = request->draft ? load_pattern(op, request, &directory)
                               : check_name_is_free(op, request->directory, name, &directory);
    if (error)
        return error;

    Pb__Inode *inode = new_inode(op, directory, request);
    Pb__Xattrs *xattrs = NULL;
    if (!S_ISLNK(inode->mode))
        error = acl_inherit(op, directory, request->umask, inode, &xattrs);

    if (request->draft) {
        inode->draft = !request->yank || !S_ISREG(inode->mode);
        inode->nlink *= inode->draft;
        inode->parent = inode->name.len = 0;
    }
    uint32_t partition = op->partition;
    if (S_ISDIR(inode->mode))
        partition =
            path_hash_partition(inode->path_hash, router_map(op->engine->router)->pb->n_partitions);
    if (!error)
        error = plan_make(plan, partition, inode, xattrs);
    if (!request->draft)
        plan_set_entry(plan, directory->ino, name, NO_ENTRY,
                       entry_of(inode->ino, inode->mode & S_IFMT));
    return error;
}

static int ask_type(void *argument)
{
    struct survey *survey = argument;
    Pb__GetAttrRequest question = PB__GET_ATTR_REQUEST__INIT;
    question.ino = ((const Pb__LinkRequest *)survey->request)->ino;
    Pb__Attr *attr;
    int error = survey_ask(survey, &method_getattr, question.ino, &question, &attr);
    if (error && error != -ESTALE && error != -EIO)
        return error;

    int *type = survey->learnt = g_new(int, 1);
    survey->forget = g_free;
    *type = error ? error : attr->inode ? (int)(attr->inode->mode & S_IFMT) : -EPROTO;
    message_free(attr);
    return 0;
}

/* An inode's type never changes, so no step need confirm it. Returns the S_IFMT bits. */
static int find_type(struct op *op, uint64_t ino, struct survey *survey)
{
    if (id_partition(ino) != op->partition)
        return survey->learnt ? *(int *)survey->learnt : op_wait_for(op, ask_type, survey);
    Pb__Inode *inode;
    int error = inode_load(op, ino, &inode);
    return error ? error : (int)(inode->mode & S_IFMT);
}

int plan_link(struct plan *plan, const void *body, struct survey *survey)
{
    const Pb__LinkRequest *request = body;
    struct span name = span_of_field(request->name);
    Pb__Inode *directory;
    int error = check_name_is_free(plan->op, request->directory, name, &directory);
    int type = error ? error : find_type(plan->op, request->ino, survey);
    if (type < 0)
        return type;

    Pb__RelinkStep *relink = plan_relink(plan, request->ino);
    relink->new_directory = request->directory;
    relink->new_name = request->name;
    relink->trees = directory->trees;
    relink->n_trees = directory->n_trees;
    plan->joining[0] = request->directory;
    plan->joining[1] = request->ino;
    plan_set_entry(plan, request->directory, name, NO_ENTRY, entry_of(request->ino, type));
    return 0;
}

int plan_remove(struct plan *plan, const void *body, struct survey *survey)
{
    const Pb__RemoveRequest *request = body;
    struct span name = span_of_field(request->name);
    Pb__Inode *directory;
    Pb__Entry entry;
    int error = inode_load_directory(plan->op, request->directory, &directory);
    if (!error)
        error = entry_load(plan->op, request->directory, name, &entry);
    if (error)
        return error;
    if (!entry.ino || (request->only_ino && request->only_ino != entry.ino))
        return -ENOENT;
    if (S_ISDIR(entry.type) != (bool)request->is_rmdir)
        return request->is_rmdir ? -ENOTDIR : -EISDIR;

    Pb__RelinkStep *relink = plan_relink(plan, entry.ino);
    relink->old_directory = request->directory;
    relink->old_name = request->name;
    plan_set_entry(plan, request->directory, name, entry, NO_ENTRY);
    plan->mismatch_result = -EIO; /* nothing was guessed, so the entry and its inode disagree */
    return 0;
}
