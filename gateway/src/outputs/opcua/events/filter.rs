//! The select and where clauses of an EventFilter (OPC 10000-4, 7.22.3 and 7.7).

use opcua::types::{
    AttributeId, ContentFilterElement, ContentFilterElementResult, ContentFilterResult, ElementOperand, EventFilter,
    EventFilterResult, ExtensionObject, FilterOperator, LiteralOperand, NodeId, ObjectTypeId, QualifiedName,
    ReferenceTypeId, SimpleAttributeOperand, StatusCode, Variant,
};

use super::{Event, operators};
use crate::outputs::opcua::nodes::{Ranges, Space};
use crate::outputs::opcua::{budget, limits};

/// No field of an event lies deeper, or has a longer name.
const LONGEST_PATH: usize = 8;
const LONGEST_NAME: usize = 128;
/// Of a literal, which is compared with every event.
const HEAVIEST_LITERAL: usize = 1024;

/// A field of the events of one type and its subtypes.
#[derive(Debug, PartialEq)]
struct Field {
    kind: NodeId,
    /// Without a path it is the ConditionId.
    path: Vec<QualifiedName>,
    ranges: Ranges,
}

impl Field {
    fn parse(operand: &SimpleAttributeOperand, space: &Space) -> Result<Self, StatusCode> {
        let base = NodeId::from(ObjectTypeId::BaseEventType);
        let kind = if operand.type_definition_id.is_null() { &base } else { &operand.type_definition_id };
        let path = operand.browse_path.as_deref().unwrap_or_default();
        let wanted = if path.is_empty() { AttributeId::NodeId } else { AttributeId::Value };
        if space.find(kind).is_none() {
            Err(StatusCode::BadNodeIdUnknown)
        } else if !space.is_subtype(kind, &base) {
            Err(StatusCode::BadTypeDefinitionInvalid)
        } else if path.len() > LONGEST_PATH
            || path.iter().any(|step| !(1..=LONGEST_NAME).contains(&step.name.as_ref().len()))
        {
            Err(StatusCode::BadBrowseNameInvalid)
        } else if operand.attribute_id != wanted as u32 {
            Err(StatusCode::BadAttributeIdInvalid)
        } else {
            Ok(Self { kind: kind.clone(), path: path.to_vec(), ranges: Ranges::of(&operand.index_range) })
        }
    }

    /// Whether its type, a supertype or a subtype of that has such a field.
    fn is_declared(&self, space: &Space) -> bool {
        let has_field = |kind: &NodeId| {
            let child = |parent: &NodeId, name: &QualifiedName| {
                let kinds = [ReferenceTypeId::HasProperty, ReferenceTypeId::HasComponent];
                let mut children = kinds.into_iter().flat_map(|kind| space.targets(parent, kind));
                children
                    .find(|id| space.find(id).is_some_and(|it| it.as_node().browse_name().name == name.name))
                    .cloned()
            };
            self.path.iter().try_fold(kind.clone(), |parent, name| child(&parent, name)).is_some()
        };
        space.lineage(&self.kind).any(has_field) || space.subtypes(&self.kind).into_iter().any(has_field)
    }

    fn of(&self, event: &Event) -> Variant {
        let value = match self.path.as_slice() {
            _ if !event.is_of_type(&self.kind) => None,
            [] => event.condition.clone().map(Variant::from),
            path => event.field(path).cloned(),
        };
        value.and_then(|value| self.ranges.apply(value).ok()).unwrap_or_default()
    }

    fn weight(&self) -> usize {
        size_of::<Self>() + self.path.iter().map(|step| 2 * size_of_val(step) + step.name.as_ref().len()).sum::<usize>()
    }
}

enum Operand {
    Literal(Variant),
    Field(Field),
    /// The result of a later element.
    Element(usize),
}

impl Operand {
    fn parse(operand: &ExtensionObject, later: std::ops::Range<usize>, space: &Space) -> Result<Self, StatusCode> {
        if let Some(LiteralOperand { value }) = operand.inner_as() {
            let is_light = budget::weight(value) <= HEAVIEST_LITERAL;
            is_light.then(|| Self::Literal(value.clone())).ok_or(StatusCode::BadFilterLiteralInvalid)
        } else if let Some(ElementOperand { index }) = operand.inner_as() {
            let index = *index as usize;
            later.contains(&index).then_some(Self::Element(index)).ok_or(StatusCode::BadFilterElementInvalid)
        } else {
            Field::parse(operand.inner_as().ok_or(StatusCode::BadFilterOperandInvalid)?, space).map(Self::Field)
        }
    }
}

struct Element {
    operator: FilterOperator,
    operands: Vec<Operand>,
}

impl Element {
    fn parse(
        element: &ContentFilterElement,
        later: std::ops::Range<usize>,
        space: &Space,
    ) -> (Option<Self>, ContentFilterElementResult) {
        let operator = element.filter_operator;
        let given = element.filter_operands.iter().flatten();
        let mut operands: Vec<_> = given.map(|operand| Operand::parse(operand, later.clone(), space)).collect();
        if let (FilterOperator::OfType, [only @ Ok(_)]) = (operator, operands.as_mut_slice())
            && !matches!(only, Ok(Operand::Literal(Variant::NodeId(_))))
        {
            *only = Err(StatusCode::BadFilterOperandInvalid);
        }
        let codes =
            operands.iter().map(|operand| operand.as_ref().err().copied().unwrap_or(StatusCode::Good)).collect();
        let parsed = match operators::operand_counts(operator) {
            None => Err(StatusCode::BadFilterOperatorUnsupported),
            Some(counts) if !counts.contains(&operands.len()) => Err(StatusCode::BadFilterOperandCountMismatch),
            Some(_) => operands.into_iter().collect::<Result<_, _>>().map_err(|_| StatusCode::BadFilterOperandInvalid),
        };
        let status_code = parsed.as_ref().err().copied().unwrap_or(StatusCode::Good);
        let result =
            ContentFilterElementResult { status_code, operand_status_codes: Some(codes), ..Default::default() };
        (parsed.ok().map(|operands| Self { operator, operands }), result)
    }
}

#[derive(Default)]
pub(crate) struct Filter {
    /// `None` for a clause that is wrong. It keeps its place, and is always null.
    select: Vec<Option<Field>>,
    elements: Vec<Element>,
}

impl Filter {
    /// The filter, and what the client is told about each of its parts.
    pub(crate) fn parse(filter: &EventFilter, space: &Space) -> (Result<Self, StatusCode>, EventFilterResult) {
        let clauses = filter.select_clauses.as_deref().unwrap_or_default();
        let given = filter.where_clause.elements.as_deref().unwrap_or_default();
        let operands: usize = given.iter().map(|it| it.filter_operands.as_ref().map_or(0, Vec::len).max(1)).sum();
        if clauses.len() > limits::SELECT_CLAUSES || operands > limits::WHERE_OPERANDS {
            return (Err(StatusCode::BadTooManyOperations), EventFilterResult::default());
        }
        let declared =
            |field: Field| if field.is_declared(space) { Ok(field) } else { Err(StatusCode::BadNodeIdUnknown) };
        let select: Vec<_> = clauses.iter().map(|clause| Field::parse(clause, space).and_then(declared)).collect();
        let parse = |(place, element)| Element::parse(element, place + 1..given.len(), space);
        let (elements, results): (Vec<_>, Vec<_>) = given.iter().enumerate().map(parse).unzip();
        let codes = select.iter().map(|field| field.as_ref().err().copied().unwrap_or(StatusCode::Good));
        let result = EventFilterResult {
            select_clause_results: Some(codes.collect()),
            select_clause_diagnostic_infos: None,
            where_clause_result: ContentFilterResult { element_results: Some(results), element_diagnostic_infos: None },
        };
        let select: Vec<_> = select.into_iter().map(Result::ok).collect();
        let elements = elements.into_iter().collect::<Option<_>>().filter(|_| select.iter().any(Option::is_some));
        (elements.map(|elements| Self { select, elements }).ok_or(StatusCode::BadEventFilterInvalid), result)
    }

    /// About its memory.
    pub(crate) fn weight(&self) -> usize {
        let of_operand = |operand: &Operand| match operand {
            Operand::Literal(value) => size_of::<Operand>() + budget::weight(value),
            Operand::Field(field) => field.weight(),
            Operand::Element(_) => size_of::<Operand>(),
        };
        let fields = self.select.iter().map(|field| field.as_ref().map_or(size_of::<Field>(), Field::weight));
        fields.chain(self.elements.iter().flat_map(|element| &element.operands).map(of_operand)).sum()
    }

    pub(crate) fn selects_like(&self, other: &Self) -> bool {
        self.select == other.select
    }

    pub(crate) fn select(&self, event: &Event) -> Vec<Variant> {
        self.select.iter().map(|field| field.as_ref().map_or(Variant::Empty, |field| field.of(event))).collect()
    }

    /// An element uses only later ones, so they are worked out from the last to the first, each once.
    pub(crate) fn passes(&self, event: &Event) -> bool {
        let mut results = vec![Variant::Empty; self.elements.len()];
        for (place, Element { operator, operands }) in self.elements.iter().enumerate().rev() {
            let value = |operand: &Operand| match operand {
                Operand::Literal(value) => value.clone(),
                Operand::Field(field) => field.of(event),
                Operand::Element(index) => results[*index].clone(),
            };
            let values: Vec<_> = operands.iter().map(value).collect();
            results[place] = match (operator, values.as_slice()) {
                (FilterOperator::OfType, [Variant::NodeId(kind)]) => event.is_of_type(kind).into(),
                _ => operators::apply(*operator, &values),
            };
        }
        results.first().is_none_or(|result| operators::truth(result) == Some(true))
    }
}
