//! Loads the NodeSet2 files that `opcua.nodesets` names.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use opcua::types::{DataTypeDefinition, NamespaceMap, NodeId, NodeSetNamespaceMapper, ReferenceTypeId};
use opcua_nodes::{HasNodeId, ImportedItem, NodeSet2Import, NodeSetImport, NodeType};

use super::{Namespace, Space};

const MAX_BYTES: u64 = 64 << 20;

/// Adds the nodes of one file. A node that is already served stays as it is and gains the file's references, so
/// the complete standard, DI and Machinery models can be loaded over the parts that are built in.
pub(super) fn nodeset(space: &mut Space, namespaces: &mut NamespaceMap, path: &Path) -> anyhow::Result<()> {
    let items = read(namespaces, path).with_context(|| path.display().to_string())?;
    let mut encodings = Vec::new();
    for ImportedItem { node, references } in items {
        let id = node.node_id().clone();
        for reference in references {
            let other = reference.target_id;
            let (source, target) = if reference.is_forward { (id.clone(), other) } else { (other, id.clone()) };
            space.link(&source, &reference.type_id, &target);
            if reference.type_id == ReferenceTypeId::HasEncoding {
                encodings.push((source, target));
            }
        }
        space.insert(node);
    }
    for (structure, encoding) in encodings {
        set_default_encoding(space, &structure, encoding);
    }
    Ok(())
}

fn read(namespaces: &mut NamespaceMap, path: &Path) -> anyhow::Result<Vec<ImportedItem>> {
    ensure!(std::fs::metadata(path)?.len() <= MAX_BYTES, "the limit for a NodeSet is {} MiB", MAX_BYTES >> 20);
    let text = unwrap_base64(&std::fs::read_to_string(path)?)?;
    let document = roxmltree::Document::parse(&text)?;
    let elements = |name: &'static str| document.descendants().filter(move |node| node.has_tag_name(name));
    for uri in elements("RequiredModel").filter_map(|model| model.attribute("ModelUri")) {
        let own = elements("Model").any(|model| model.attribute("ModelUri") == Some(uri));
        ensure!(own || namespaces.get_index(uri).is_some(), "it needs the model {uri:?}: list that file before it");
    }

    let import = NodeSet2Import::new_str("en", &text, Vec::new())?;
    // The importer's own way of registering namespaces prints to standard output.
    let mut mapper = NodeSetNamespaceMapper::new(namespaces);
    let uris = import.get_own_namespaces();
    let first = u16::from(uris.first().is_none_or(|uri| uri != Namespace::Ua.uri()));
    for (index, uri) in (first..).zip(&uris) {
        mapper.add_namespace(uri, index);
    }
    let items: Vec<_> = import.load(&mapper).collect();
    let declared = document.root_element().children().filter(|node| node.has_attribute("NodeId")).count();
    if items.len() < declared {
        bail!("only {} of its {declared} nodes can be read", items.len());
    }
    Ok(items)
}

/// Takes the line breaks out of base64 values, which the importer refuses, and keeps the line numbers.
fn unwrap_base64(text: &str) -> anyhow::Result<String> {
    let text = text.trim_start_matches('\u{feff}');
    let document = roxmltree::Document::parse(text)?;
    let mut result = String::with_capacity(text.len());
    let mut copied = 0;
    for element in document.descendants().filter(|node| node.has_tag_name("ByteString")) {
        let Some(content) = element.first_child().filter(|child| child.is_text()) else { continue };
        let inner = content.range();
        let end = element.range().end;
        result.push_str(&text[copied..inner.start]);
        result.extend(content.text().unwrap_or_default().split_whitespace());
        result.push_str(&text[text[..end].rfind('<').unwrap_or(inner.end)..end]);
        result.extend(text[inner].matches('\n'));
        copied = end;
    }
    Ok(result + &text[copied..])
}

/// The importer misses the binary encoding of a structure unless the file spells its references one way.
fn set_default_encoding(space: &mut Space, structure: &NodeId, encoding: NodeId) {
    let is_binary = space.find(&encoding).is_some_and(|node| node.as_node().browse_name().name == "Default Binary");
    if let Some(NodeType::DataType(data_type)) = space.find_mut(structure).filter(|_| is_binary)
        && let Some(DataTypeDefinition::Structure(mut definition)) = data_type.data_type_definition().cloned()
    {
        definition.default_encoding_id = encoding;
        data_type.set_data_type_definition(Some(DataTypeDefinition::Structure(definition)));
    }
}
