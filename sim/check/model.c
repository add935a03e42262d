#include "sim/check/model.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>

/* Where several errors apply, a call may give any of them. */
struct errors {
    int all[8];
    size_t count;
};

static void fail_if(struct errors *errors, bool condition, int error)
{
    if (condition)
        errors->all[errors->count++] = -error;
}

static bool is_directory(const struct model *model, uint8_t tag)
{
    return S_ISDIR(model->inodes[tag].mode);
}

static bool is_empty(const struct model *model, uint8_t tag)
{
    return memcmp(model->inodes[tag].entries, (uint8_t[MODEL_NAMES]){0}, MODEL_NAMES) == 0;
}

static bool is_within(const struct model *model, uint8_t tag, uint8_t ancestor)
{
    while (tag != ancestor && tag != TAG_ROOT)
        tag = model->inodes[tag].parent;
    return tag == ancestor;
}

static void fail_if_gone(struct errors *errors, const struct model *model, uint8_t tag)
{
    fail_if(errors, !model->inodes[tag].links, ENOENT);
    fail_if(errors, !model->inodes[tag].links, ESTALE);
}

static void rename_errors(struct errors *errors, const struct model *model, const struct call *call)
{
    uint8_t moved = model->inodes[call->directory].entries[call->name];
    uint8_t target = model->inodes[call->to_directory].entries[call->to_name];
    bool exchange = call->flags & RENAME_EXCHANGE;
    fail_if_gone(errors, model, call->to_directory);
    fail_if(errors, !moved || (exchange && !target), ENOENT);
    fail_if(errors, target && call->flags & RENAME_NOREPLACE, EEXIST);
    if (!moved || moved == target)
        return;
    fail_if(errors, is_within(model, call->to_directory, moved), EINVAL);
    if (!target)
        return;
    fail_if(errors, is_within(model, call->directory, target), exchange ? EINVAL : ENOTEMPTY);
    if (exchange)
        return;
    fail_if(errors, is_directory(model, moved) && !is_directory(model, target), ENOTDIR);
    fail_if(errors, !is_directory(model, moved) && is_directory(model, target), EISDIR);
    fail_if(errors, !is_empty(model, target), ENOTEMPTY);
}

static struct errors errors_of(const struct model *model, const struct call *call)
{
    struct errors errors = {0};
    uint8_t named = model->inodes[call->directory].entries[call->name];
    uint16_t xattr = model->inodes[call->inode].xattr;
    fail_if_gone(&errors, model, call->directory);
    switch (call->kind) {
    case CALL_LINK:
        fail_if_gone(&errors, model, call->inode);
        G_GNUC_FALLTHROUGH;
    case CALL_MAKE:
        fail_if(&errors, named, EEXIST);
        break;
    case CALL_UNLINK:
        fail_if(&errors, !named, ENOENT);
        fail_if(&errors, named && is_directory(model, named), EISDIR);
        break;
    case CALL_RMDIR:
        fail_if(&errors, !named, ENOENT);
        fail_if(&errors, named && !is_directory(model, named), ENOTDIR);
        fail_if(&errors, named && !is_empty(model, named), ENOTEMPTY);
        break;
    case CALL_RENAME:
        rename_errors(&errors, model, call);
        break;
    case CALL_SETXATTR:
        fail_if(&errors, xattr && call->flags & XATTR_CREATE, EEXIST);
        fail_if(&errors, !xattr && (!call->value || call->flags & XATTR_REPLACE), ENODATA);
        break;
    case CALL_LOOKUP:
        fail_if(&errors, !named, ENOENT);
        break;
    case CALL_GETXATTR:
        fail_if(&errors, !xattr, ENODATA);
        break;
    case CALL_CHMOD:
    case CALL_GETATTR:
        break;
    }
    return errors;
}

static bool found_right(const struct model *model, const struct call *call, const bool *seen)
{
    const struct model_inode *inode = &model->inodes[call->inode % MODEL_INODES];
    uint8_t named = model->inodes[call->directory].entries[call->name];
    if (call->kind == CALL_LOOKUP)
        return call->inode == TAG_UNSEEN ? !seen[named] : call->inode == named;
    if (call->kind == CALL_GETATTR)
        return call->value == inode->mode && call->links == inode->links &&
               call->parent == inode->parent;
    return call->kind != CALL_GETXATTR || call->value == inode->xattr;
}

static bool takes_a_name(const struct call *call)
{
    return call->kind <= CALL_RENAME || call->kind == CALL_LOOKUP;
}

/* An inode without a name stays usable for a while; what it then holds is not followed. */
static bool allowed_without_a_name(const struct call *call, int result)
{
    if (result == -ESTALE || result == -ENOENT)
        return true;
    if (call->kind == CALL_GETATTR)
        return result == 0 && call->links == 0;
    return result == 0 || (call->kind != CALL_CHMOD && (result == -ENODATA || result == -EEXIST));
}

bool model_allows(const struct model *model, const struct call *call, const bool *seen)
{
    int result = call->in_doubt ? 0 : call->result;
    if (!takes_a_name(call) && !model->inodes[call->inode].links)
        return allowed_without_a_name(call, result);

    struct call known = *call;
    known.inode = call->inode == TAG_UNSEEN ? TAG_NONE : call->inode;
    struct errors errors = errors_of(model, &known);
    for (size_t i = 0; i < errors.count; i++)
        if (errors.all[i] == result)
            return true;
    return result == 0 && errors.count == 0 && found_right(model, call, seen);
}

bool call_only_reads(const struct call *call)
{
    return call->kind >= CALL_LOOKUP || (call->result && !call->in_doubt);
}

/* ---- Changes ---- */

static void drop_link(struct model *model, uint8_t tag)
{
    if (tag != TAG_NONE && --model->inodes[tag].links == 0)
        model->inodes[tag] = (struct model_inode){0};
}

static void set_entry(struct model *model, uint8_t directory, uint8_t name, uint8_t tag)
{
    model->inodes[directory].entries[name] = tag;
    if (tag != TAG_NONE && is_directory(model, tag))
        model->inodes[tag].parent = directory;
}

static void apply_rename(struct model *model, const struct call *call)
{
    uint8_t moved = model->inodes[call->directory].entries[call->name];
    uint8_t target = model->inodes[call->to_directory].entries[call->to_name];
    bool exchange = call->flags & RENAME_EXCHANGE;
    if (moved == target)
        return;
    set_entry(model, call->directory, call->name, exchange ? target : TAG_NONE);
    set_entry(model, call->to_directory, call->to_name, moved);
    if (!exchange)
        drop_link(model, target);
}

void model_apply(struct model *model, const struct call *call)
{
    if (call_only_reads(call))
        return;
    struct model_inode *inode = &model->inodes[call->inode];
    if (call->kind == CALL_MAKE || call->kind == CALL_LINK) {
        inode->mode = call->kind == CALL_MAKE ? call->value : inode->mode;
        inode->links++;
        set_entry(model, call->directory, call->name, call->inode);
    } else if (call->kind == CALL_UNLINK || call->kind == CALL_RMDIR) {
        drop_link(model, model->inodes[call->directory].entries[call->name]);
        set_entry(model, call->directory, call->name, TAG_NONE);
    } else if (call->kind == CALL_RENAME) {
        apply_rename(model, call);
    } else if (call->kind == CALL_CHMOD && inode->links) {
        inode->mode = (inode->mode & S_IFMT) | call->value;
    } else if (inode->links) {
        inode->xattr = call->value;
    }
}

/* ---- Words ---- */

bool call_concerns(const struct call *call, uint8_t tag)
{
    if (!takes_a_name(call))
        return call->inode == tag;
    return call->directory == tag || (call->kind == CALL_RENAME && call->to_directory == tag) ||
           (call->inode == tag && tag != TAG_NONE);
}

static void describe_arguments(GString *text, const struct call *call)
{
    static const char *const verbs[] = {"create", "link",     "unlink", "rmdir",   "rename",
                                        "chmod",  "setxattr", "lookup", "getattr", "getxattr"};
    bool mkdir = call->kind == CALL_MAKE && S_ISDIR(call->value);
    g_string_append(text, mkdir ? "mkdir" : call->listed_ino ? "list" : verbs[call->kind]);
    if (takes_a_name(call))
        g_string_append_printf(text, " #%u/%c", call->directory, 'a' + call->name);
    else
        g_string_append_printf(text, " #%u", call->inode);

    if (call->kind == CALL_MAKE || call->kind == CALL_LINK)
        g_string_append_printf(text, " as #%u", call->inode);
    if (call->kind == CALL_RENAME)
        g_string_append_printf(text, " %s #%u/%c%s", call->flags & RENAME_EXCHANGE ? "<->" : "to",
                               call->to_directory, 'a' + call->to_name,
                               call->flags & RENAME_NOREPLACE ? " (no replace)" : "");
    if (call->kind == CALL_CHMOD)
        g_string_append_printf(text, " to %o", call->value);
    if (call->kind == CALL_SETXATTR)
        g_string_append_printf(text, " to %u (flags %u)", call->value, call->flags);
}

char *call_describe(const struct call *call)
{
    GString *text = g_string_new(NULL);
    describe_arguments(text, call);
    if (call->in_doubt)
        g_string_append(text, ": no answer");
    else if (call->result)
        g_string_append_printf(text, ": %s", strerrorname_np(-call->result));
    else if (call->kind == CALL_LOOKUP)
        g_string_append_printf(text, call->inode == TAG_UNSEEN ? ": present" : ": #%u",
                               call->inode);
    else if (call->kind == CALL_GETATTR)
        g_string_append_printf(text, ": mode %o, links %u, parent #%u", call->value, call->links,
                               call->parent);
    else if (call->kind == CALL_GETXATTR)
        g_string_append_printf(text, ": %u", call->value);
    else
        g_string_append(text, ": done");
    return g_string_free(text, FALSE);
}

char *model_describe(const struct model *model, uint8_t tag)
{
    const struct model_inode *inode = &model->inodes[tag];
    if (!inode->links)
        return g_strdup_printf("#%u has no name", tag);
    GString *text = g_string_new(NULL);
    g_string_printf(text, "#%u has mode %o, links %u, parent #%u, xattr %u", tag, inode->mode,
                    inode->links, inode->parent, inode->xattr);
    for (int name = 0; name < MODEL_NAMES; name++)
        if (inode->entries[name])
            g_string_append_printf(text, ", %c = #%u", 'a' + name, inode->entries[name]);
    return g_string_free(text, FALSE);
}
