//! Resolves `[machine.orders]` and the recipes.

use std::sync::Arc;
use std::time::Duration;

use packgate_engine::{BatchTags, OrderRoute, Recipe, Spec, checked_value, no_such};
use packgate_mappings::catalogue;
use packgate_protocols::{SignalType, TagNumber};

use super::control::writable;
use super::file::{MachineSection, RecipeSection};
use crate::settings::{Interval, Points, Problem};

/// Where the machine shows its current batch, which is followed even if it takes no orders.
pub(super) fn current_batch(section: &MachineSection, points: &Points) -> Result<Option<BatchTags>, Problem> {
    let names = section.orders.as_ref().and_then(|orders| orders.current_batch.as_deref());
    batch_tags("current_batch", names, catalogue::CURRENT_BATCH, points)
}

fn batch_tags(
    key: &str,
    names: Option<&[String]>,
    standard: [TagNumber; 2],
    points: &Points,
) -> Result<Option<BatchTags>, Problem> {
    let path = ["orders", key];
    let [low, high] = standard.map(|number| catalogue::locate_signal(points.all(), number));
    Ok(match names {
        None => low.map(|low| BatchTags::Number { low, high }),
        Some([name]) => {
            let tag = points.find(name, &path)?;
            let text = points.all()[tag].data_type == SignalType::String16;
            Some(if text { BatchTags::Text(tag) } else { BatchTags::Number { low: tag, high: None } })
        }
        Some([low, high]) => Some(BatchTags::Number {
            low: points.find_numeric(low, &path)?,
            high: Some(points.find_numeric(high, &path)?),
        }),
        Some(_) => return Err(Problem::at(&path, format!("`{key}` names one tag, or a low and a high half"))),
    })
}

pub(super) fn resolve(section: &MachineSection, points: &Points, spec: &Spec) -> Result<Option<OrderRoute>, Problem> {
    let Some(orders) = &section.orders else { return Ok(None) };
    let missing = |key: &str, standard| {
        Problem::at(&["orders"], format!("the machine has no {standard}, so orders need `{key}`"))
    };
    let batch = batch_tags("set_batch", orders.set_batch.as_deref(), catalogue::SET_BATCH, points)?;
    let batch = batch.ok_or_else(|| missing("set_batch", "WS_Set_Batch_ID_L"))?;
    spec.batch.ok_or_else(|| missing("current_batch", "WS_Cur_Batch_ID_L"))?;
    let tag = |key, name: &String| writable(name, &["orders", key], points, spec);
    for half in batch.tags() {
        tag("set_batch", &spec.point(half).name)?;
    }
    Ok(Some(OrderRoute {
        batch,
        product: orders.product.as_ref().map(|name| tag("product", name)).transpose()?,
        quantity: orders.quantity.as_ref().map(|name| tag("quantity", name)).transpose()?,
        parameters: orders.parameters.iter().map(|name| tag("parameters", name)).collect::<Result<_, _>>()?,
        recipes: Vec::new(),
        timeout: Interval::or(orders.timeout, Duration::from_secs(30)),
    }))
}

/// The tag of a recipe parameter, if the machine lets orders write it.
fn parameter(spec: &Spec, name: &str) -> Option<usize> {
    let orders = spec.control.orders.as_ref()?;
    spec.index.name(name).filter(|tag| orders.parameters.contains(tag) || spec.control.writable.contains(tag))
}

/// Gives a machine that takes orders its share of each recipe.
pub(super) fn add_recipes(spec: &mut Spec, sections: &[RecipeSection]) -> Result<(), Problem> {
    let mut recipes = Vec::new();
    for (position, section) in sections.iter().enumerate() {
        let mut parameters = section.parameters.clone();
        parameters.extend(section.machines.get(&spec.name).cloned().unwrap_or_default());
        let mut values = Vec::new();
        for (name, value) in parameters {
            let Some(tag) = parameter(spec, &name) else { continue };
            let given = value.for_type(spec.point(tag).data_type);
            let path = ["recipe", &position.to_string(), "parameters", &name];
            let problem = |reason| Problem::at(&path, format!("on the machine {:?}, {reason}", spec.name));
            values.push((tag, checked_value(spec, tag, &given).map_err(problem)?));
        }
        recipes.push(Recipe { name: section.name.clone(), product: section.product, values });
    }
    if let Some(orders) = &mut spec.control.orders {
        orders.recipes = recipes;
    }
    Ok(())
}

/// Refuses a parameter that no machine takes: it would be left out in silence.
pub(super) fn check_recipes(sections: &[RecipeSection], machines: &[Arc<Spec>]) -> Result<(), Problem> {
    for (position, section) in sections.iter().enumerate() {
        let problem =
            |path: &[&str], message| Err(Problem::at(path, message).under(&["recipe", &position.to_string()]));
        let untaken = |name: &str| format!("{name} is not among the `parameters` of [machine.orders]");
        if section.product.is_some() && sections[..position].iter().any(|other| other.product == section.product) {
            return problem(&["product"], "another recipe has this `product`".to_owned());
        }
        if let Some(name) =
            section.parameters.keys().find(|name| machines.iter().all(|spec| parameter(spec, name).is_none()))
        {
            return problem(&["parameters", name], format!("{} of any machine", untaken(name)));
        }
        for (machine, parameters) in &section.machines {
            let Some(spec) = machines.iter().find(|spec| spec.name == *machine) else {
                return problem(
                    &["machines", machine],
                    no_such("machine", machine, machines.iter().map(|spec| spec.name.as_str())),
                );
            };
            if let Some(name) = parameters.keys().find(|name| parameter(spec, name).is_none()) {
                return problem(&["machines", machine, name], format!("{} of {machine:?}", untaken(name)));
            }
        }
    }
    Ok(())
}
